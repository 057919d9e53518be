import type { EventFault } from "../errors.js";

export type Reason =
  | EventFault
  | "fingerprint-mismatch"
  | "permanent-error"
  | "attempts-spent"
  | "handler-error"
  | "write-refused"
  | "retry-later"
  | "running-elsewhere"
  | "held-back"
  | "deadline"
  | "store-error"
  | "completion-not-saved"
  | "s3-test-event";

/** What became of one message. Only `retried` messages return to the queue. */
export interface Outcome {
  outcome: "processed" | "duplicate" | "retried" | "dead-lettered" | "dropped";
  messageId: string;
  /** Absent when the body could not be read. */
  key?: string;
  attempt?: number;
  reason?: Reason;
  /** The cause in words, such as the handler's error message. */
  detail?: string;
  retryInSeconds?: number;
  /** The handler outlasted its lease, and the record passed to somebody else. */
  lostOwnership?: boolean;
}

/** An outcome before it is tied to a message. `permanent` marks a failure that no retry can mend. */
export type Fate = Omit<Outcome, "messageId" | "key"> & { permanent?: boolean };
