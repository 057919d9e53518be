import { STATUS_CODES } from "node:http";
import { logger } from "./logger.js";

/** Thrown to refuse a request. A throw also frees the request's idempotency key for a corrected retry. */
export class Problem extends Error {
  readonly headers: Record<string, string>;

  constructor(
    readonly status: number,
    detail: string,
    headers: Record<string, string> = {},
    private readonly members: object = {},
  ) {
    super(detail);
    this.headers = { ...headers, "Content-Type": "application/problem+json" };
  }

  get body(): string {
    const { status, message: detail, members } = this;
    return JSON.stringify({ type: "about:blank", title: STATUS_CODES[status], status, detail, ...members });
  }
}

export function noSuchRoute(): Problem {
  return new Problem(404, "There is no such route.");
}

export function wrongMethod(allowed: readonly string[]): Problem {
  const list = allowed.join(", ");
  return new Problem(405, `This route takes ${list}.`, { Allow: list });
}

/** Anything but a refusal is logged, and its cause is kept from the client. */
export function problemOf(error: unknown): Problem {
  if (error instanceof Problem) return error;
  // Not the whole error: a Redis error carries its command's arguments, which can be the password.
  logger.error("the request failed", { detail: error instanceof Error ? error.stack : String(error) });
  return new Problem(503, "The request failed, and may be retried.", { "Retry-After": "1" });
}
