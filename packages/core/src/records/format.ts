import { escapeKeyPart } from "../events/key-format.js";
import type { RecordId, StoredRecord } from "./store.js";

// Everything here is the stored format. Records outlive releases, so changing it needs a new version.
const FORMAT_VERSION = 1;

export type Fields = Record<string, string | number>;

const OPTIONAL_NUMBERS = ["forgivenAttempts", "leaseEndsAtMs"] as const;
const OPTIONAL_TEXTS = ["fingerprint", "messageId", "lastError", "result", "resultOmitted"] as const;
const OPTIONAL = [...OPTIONAL_NUMBERS, ...OPTIONAL_TEXTS];

export function storedId({ name, key }: RecordId): string {
  return `${escapeKeyPart(name)}#${key}`;
}

export function toFields(record: StoredRecord): Fields {
  const { state, owner, attempts, updatedAtMs, expiresAtSeconds } = record;
  const fields: Fields = {
    v: FORMAT_VERSION,
    state,
    owner,
    attempts,
    updatedAtMs,
    expiresAt: expiresAtSeconds,
  };
  for (const name of OPTIONAL) {
    const value = record[name];
    if (value !== undefined) fields[name] = value;
  }
  return fields;
}

/** Throws on anything it does not fully understand: guessing could run an event twice, or drop it. */
export function fromFields(id: RecordId, fields: Record<string, unknown>): StoredRecord {
  const { v, state, owner, attempts, updatedAtMs, expiresAt } = fields;
  if (typeof v === "number" && v > FORMAT_VERSION) {
    throw new Error(`record ${storedId(id)} has format ${v}; upgrade Onceward to read it`);
  }
  if (
    v !== FORMAT_VERSION ||
    (state !== "running" && state !== "completed" && state !== "failed") ||
    typeof owner !== "string" ||
    typeof attempts !== "number" ||
    typeof updatedAtMs !== "number" ||
    typeof expiresAt !== "number"
  ) {
    throw new Error(`the item stored as ${storedId(id)} is not an Onceward record`);
  }
  const { name, key } = id;
  const record: StoredRecord = {
    name,
    key,
    state,
    owner,
    attempts,
    updatedAtMs,
    expiresAtSeconds: expiresAt,
  };
  for (const field of OPTIONAL_NUMBERS) if (typeof fields[field] === "number") record[field] = fields[field];
  for (const field of OPTIONAL_TEXTS) if (typeof fields[field] === "string") record[field] = fields[field];
  return record;
}
