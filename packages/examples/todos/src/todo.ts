import { randomBytes } from "node:crypto";
import * as z from "zod";
import { text } from "../../shared/src/input.js";

export interface Todo {
  id: string;
  name?: string;
  description: string;
  done: boolean;
  created_at: string;
}

export const ID_PATTERN = /^[0-9a-f]{32}$/;

/** It starts with the time, so that the table keeps items in the order they were made. */
export function newId(nowMs: number): string {
  return nowMs.toString(16).padStart(12, "0") + randomBytes(10).toString("hex");
}

export const createBody = z.strictObject({
  name: text(200).optional(),
  description: text(5000),
  done: z.boolean("must be true or false").default(false),
});

/** A client may send back the whole item that it read, but cannot change what the server chose. */
export function replaceBody({ id, created_at }: Todo): z.ZodType<z.output<typeof createBody>> {
  return createBody.extend({
    id: z.literal(id, "cannot be changed").optional(),
    created_at: z.literal(created_at, "cannot be changed").optional(),
  });
}

export const completeBody = z.strictObject({
  done: z.literal(true, "PATCH only completes an item; PUT can reopen it").optional(),
});

const MAX_PAGE_ITEMS = 100;
const LIMIT_RULE = `must be a whole number from 1 to ${MAX_PAGE_ITEMS}`;

export const pageQuery = z.object({
  limit: z.coerce
    .number(LIMIT_RULE)
    .refine((limit) => Number.isInteger(limit) && limit >= 1 && limit <= MAX_PAGE_ITEMS, LIMIT_RULE)
    .default(MAX_PAGE_ITEMS),
  cursor: z.string().regex(ID_PATTERN, "must be the `next` of an earlier page").optional(),
});
