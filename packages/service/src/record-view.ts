import type { StoredRecord } from "onceward";

/** A record as people and API clients see it. */
export interface RecordView {
  key: string;
  state: StoredRecord["state"];
  attempts: number;
  lastError?: string;
  messageId?: string;
  updatedAt: string;
  leaseEndsAt?: string;
  expiresAt: string;
}

export function viewOf(record: StoredRecord): RecordView {
  const { key, state, attempts, lastError, messageId, leaseEndsAtMs } = record;
  return {
    key,
    state,
    attempts,
    lastError,
    messageId,
    updatedAt: new Date(record.updatedAtMs).toISOString(),
    leaseEndsAt: leaseEndsAtMs === undefined ? undefined : new Date(leaseEndsAtMs).toISOString(),
    expiresAt: new Date(record.expiresAtSeconds * 1000).toISOString(),
  };
}
