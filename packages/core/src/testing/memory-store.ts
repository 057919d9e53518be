import { fromFields, storedId, toFields } from "../records/format.js";
import type { Change, Store, StoredRecord, WriteResult } from "../records/store.js";
import { unexpired } from "../records/transitions.js";

export interface MemoryStore<TWrite> extends Store<TWrite> {
  /** The staged writes that have committed, in order. They are collected, not carried out. */
  readonly writes: readonly TWrite[];
}

/** A store for tests. It keeps every record for as long as it lives. */
export function memoryStore<TWrite = unknown>(): MemoryStore<TWrite> {
  const records = new Map<string, StoredRecord>();
  const writes: TWrite[] = [];
  const copy = (record?: StoredRecord): StoredRecord | undefined =>
    record && fromFields(record, toFields(record));
  const holds = (id: StoredRecord, expected?: StoredRecord): boolean => {
    const found = records.get(storedId(id));
    return found?.owner === expected?.owner && found?.state === expected?.state;
  };

  async function write(
    { from, to }: Change,
    _call?: unknown,
    staged: readonly unknown[] = [],
  ): Promise<WriteResult> {
    if (!holds(to, from)) return { written: false, found: copy(records.get(storedId(to))) };
    records.set(storedId(to), { ...to });
    writes.push(...(staged as TWrite[]));
    return { written: true };
  }

  return {
    writes,
    claim: write,
    complete: write,
    release: write,
    stage: (item) => structuredClone(item),
    read: async (id) => unexpired(copy(records.get(storedId(id))), Date.now()),
    forget: async (record) => holds(record, record) && records.delete(storedId(record)),
  };
}
