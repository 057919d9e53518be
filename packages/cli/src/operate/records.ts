import type { StoredRecord } from "onceward";
import { eventReader } from "#operator";
import { missing, storeOf, type Target } from "./target.js";

/** Takes a key, or an event's JSON. */
async function keyIn(target: Target, text: string): Promise<string> {
  if (!text.trimStart().startsWith("{")) return text;
  if ((target.events.key ?? "messageId") === "messageId") {
    throw new Error(
      "these events are keyed by messageId, which their JSON does not hold: give the key, or --key",
    );
  }
  const event = await eventReader(target.events)(text, "");
  return event?.key ?? text;
}

export async function findRecord(target: Target, keyOrEvent: string): Promise<StoredRecord> {
  const store = await storeOf(target);
  const { name } = target;
  if (!name) throw missing(target, "worker name", "--name");
  if (keyOrEvent === "") throw new Error("the key is empty");
  const key = await keyIn(target, keyOrEvent);
  const record = await store.read({ name, key });
  if (!record)
    throw new Error(`no record for ${key} under the name "${name}": it was never claimed, or has expired`);
  return record;
}

export function checkNotRunning({ key, state, leaseEndsAtMs = 0 }: StoredRecord): void {
  if (state !== "running" || leaseEndsAtMs <= Date.now()) return;
  throw new Error(
    `${key} is running, with a lease until ${new Date(leaseEndsAtMs).toISOString()}; it was not forgotten`,
  );
}

/** Removes exactly the record that was looked at, so a run that began meanwhile keeps its claim. */
export async function forgetRecord(target: Target, record: StoredRecord): Promise<void> {
  const store = await storeOf(target);
  // When a reply is lost, the resent delete finds nothing to remove.
  if ((await store.forget(record)) || !(await store.read(record))) return;
  throw new Error(`${record.key} changed just now, and was not forgotten: look at it again`);
}
