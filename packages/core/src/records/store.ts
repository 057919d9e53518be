import { isLiveSession } from "./lease.js";

export interface RecordId {
  /** The namespace: the `name` of the worker or wrapper. */
  name: string;
  key: string;
}

export interface StoredRecord extends RecordId {
  state: "running" | "completed" | "failed";
  /** A random token, new for each claim. */
  owner: string;
  /** How many times the handler was started. */
  attempts: number;
  /** Attempts made before the event was last given up. They no longer count towards `maxAttempts`. */
  forgivenAttempts?: number;
  updatedAtMs: number;
  /** Until then, nobody else may take a running record. */
  leaseEndsAtMs?: number;
  expiresAtSeconds: number;
  fingerprint?: string;
  /** The SQS message that made the last claim. */
  messageId?: string;
  lastError?: string;
  /** JSON text to replay. */
  result?: string;
  /** Why a result was left out. */
  resultOmitted?: string;
}

/**
 * A guarded write: store `to` only if the stored record still has the owner and state of `from`,
 * or, with no `from`, only if there is no record.
 */
export interface Change {
  from?: StoredRecord;
  to: StoredRecord;
}

/** `found` is the record that stood in the way, expired or not, read consistently. */
export type WriteResult = { written: true } | { written: false; found: StoredRecord | undefined };

export interface StoreCall {
  /** When the call must have ended, in epoch milliseconds. */
  deadlineMs: number;
}

/**
 * A store carries out guarded writes and decides nothing. It rejects when it cannot tell what happened.
 * `TWrite` is what `ctx.transact` takes: `never` on a store without transactions.
 */
export interface Store<TWrite = never> {
  claim(change: Change, call?: StoreCall): Promise<WriteResult>;
  /** `staged` holds values that `stage` returned. They commit with the record, or not at all. */
  complete(change: Change, call?: StoreCall, staged?: readonly unknown[]): Promise<WriteResult>;
  release(change: Change, call?: StoreCall): Promise<WriteResult>;
  /** A consistent read. An expired record reads as absent. */
  read(id: RecordId, call?: StoreCall): Promise<StoredRecord | undefined>;
  /** Removes the record if it still has this owner and state. */
  forget(record: StoredRecord, call?: StoreCall): Promise<boolean>;
  /** Checks and copies a write, given those staged before it. Only stores with transactions have it. */
  stage?: (write: TWrite, earlier: readonly unknown[]) => unknown;
}

const DEFAULT_CALL_MS = 10_000;
const LIVE_SESSION_CALL_MS = 900_000;

/** Under `sst dev` a breakpoint stops every call in flight, and must not use up their time. */
export function defaultCall(withinMs = DEFAULT_CALL_MS): StoreCall {
  return { deadlineMs: Date.now() + (isLiveSession() ? LIVE_SESSION_CALL_MS : withinMs) };
}
