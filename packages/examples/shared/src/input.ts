import * as z from "zod";
import { Problem } from "./problem.js";

export const MAX_BODY_BYTES = 65_536;

export function bodyTooLarge(): Problem {
  return new Problem(413, `A body holds at most ${MAX_BODY_BYTES} bytes.`);
}

export function parseJson(source: ArrayBuffer | Uint8Array | string, what = "The body"): unknown {
  try {
    const decoder = new TextDecoder("utf-8", { fatal: true });
    return JSON.parse(typeof source === "string" ? source : decoder.decode(source));
  } catch (error) {
    throw new Problem(400, `${what} is not JSON: ${(error as Error).message}`);
  }
}

/** A string that is not blank, and that a store gives back unchanged. */
export function text(maxChars: number): z.ZodString {
  return z
    .string({ error: ({ input }) => (input === undefined ? "is required" : "must be a string") })
    .regex(/\S/, "must not be blank")
    .max(maxChars, `must be at most ${maxChars} characters`)
    .refine((value) => !/\p{Surrogate}/u.test(value), "must be well-formed Unicode");
}

/** The parsed value, or a refusal that names each bad field. */
export function valid<T>(schema: z.ZodType<T>, value: unknown, status = 422): T {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const faults = result.error.issues.map(({ path, message }) => `${path.join(".") || "body"}: ${message}`);
  throw new Problem(status, faults.join("; "));
}
