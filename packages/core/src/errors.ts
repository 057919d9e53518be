// Brands, not classes, identify these errors: a bundle can hold two copies of the library.
const PERMANENT = Symbol.for("onceward.PermanentError");
const RETRY_LATER = Symbol.for("onceward.RetryLater");

const MAX_DELAY_SECONDS = 43_200;
const MAX_DESCRIPTION_CHARS = 500;

/** Throw this when no retry can help. A worker sends the message to the dead-letter queue at once. */
export class PermanentError extends Error {
  override name = "PermanentError";
  /** Set on those that `once` throws: "fingerprint-mismatch" or "result-not-kept". */
  declare code?: string;

  constructor(message?: string, options?: ErrorOptions) {
    super(message, options);
    Object.defineProperty(this, PERMANENT, { value: true });
  }
}

/** Throw this to choose when the message comes back. The run counts towards `maxAttempts`. */
export class RetryLater extends Error {
  override name = "RetryLater";
  readonly delaySeconds: number;

  constructor(delaySeconds: number, message = `retry in ${delaySeconds} s`, options?: ErrorOptions) {
    super(message, options);
    if (typeof delaySeconds !== "number" || !(delaySeconds >= 0 && delaySeconds <= MAX_DELAY_SECONDS)) {
      throw new RangeError(`RetryLater: delaySeconds must be a number from 0 to ${MAX_DELAY_SECONDS}`);
    }
    this.delaySeconds = delaySeconds;
    Object.defineProperty(this, RETRY_LATER, { value: true });
  }
}

export type EventFault = "invalid-json" | "invalid-event" | "missing-key";

/** An event that cannot be read, so its handler never ran. */
export class EventError extends PermanentError {
  constructor(
    readonly fault: EventFault,
    message: string,
  ) {
    super(message);
  }
}

/** The store refused a transaction, and wrote none of it. */
export class TransactionError extends Error {
  override name = "TransactionError";

  constructor(
    /** `condition` and `invalid` are caused by a staged write; `conflict` and `throttled` are not. */
    readonly code: "condition" | "invalid" | "conflict" | "throttled",
    message: string,
    /** Which staged write was refused, counted from 0, when the store says. */
    readonly index?: number,
  ) {
    super(message);
  }
}

export function isPermanent(error: unknown): error is PermanentError {
  return error instanceof Object && PERMANENT in error;
}

export function isRetryLater(error: unknown): error is RetryLater {
  return error instanceof Object && RETRY_LATER in error;
}

/** True when a staged write, rather than the store's health, made a transaction fail. */
export function isRefusedWrite(error: unknown): error is TransactionError {
  if (!(error instanceof Error) || error.name !== "TransactionError") return false;
  const { code } = error as TransactionError;
  return code === "condition" || code === "invalid";
}

/** A short text for any thrown value. It never throws, and is safe to store as UTF-8. */
export function describeError(error: unknown): string {
  let text: string;
  try {
    text = textOf(error);
  } catch {
    text = "a thrown value that cannot be printed";
  }
  if (text.length > MAX_DESCRIPTION_CHARS) text = `${text.slice(0, MAX_DESCRIPTION_CHARS - 1)}…`;
  return Buffer.from(text).toString();
}

function textOf(error: unknown): string {
  if (!(error instanceof Object)) return String(error) || "an empty error";
  const { name, message, code } = error as { name?: unknown; message?: unknown; code?: unknown };
  // A refused connection to a name with several addresses has a code and no message.
  const text = String(message || code || name || "a thrown object with no message");
  const isPlain = !name || name === "Error" || name === "PermanentError" || name === text;
  return isPlain ? text : `${String(name)}: ${text}`;
}
