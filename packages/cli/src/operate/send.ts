import { createReadStream, statSync } from "node:fs";
import { createProducer, type Producer } from "onceward";
import { describeError, isFifo } from "#operator";
import { InputError } from "../../../service/src/input/decode.js";
import { type Entry, readEvents } from "../../../service/src/input/read-events.js";
import { sendEntries } from "../../../service/src/input/send-entries.js";
import { queueUrlOf, type Target } from "./target.js";

export interface Input {
  chunks: AsyncIterable<Buffer>;
  /** How much has been read, from 0 to 1, when the size is known. */
  fraction(): number | undefined;
}

/** `-` is standard input. */
export function openInput(file: string): Input {
  if (file === "-") return { chunks: process.stdin, fraction: () => undefined };
  const stats = statSync(file, { throwIfNoEntry: false });
  if (!stats) throw new Error(`there is no file ${file}`);
  if (stats.isDirectory()) throw new Error(`${file} is a folder, not a file`);
  const chunks = createReadStream(file);
  return { chunks, fraction: () => (stats.size > 0 ? chunks.bytesRead / stats.size : undefined) };
}

export interface Totals {
  /** Always `accepted + rejected`. */
  read: number;
  accepted: number;
  rejected: number;
  /** Why the input was not read to its end. */
  stopped?: string;
}

export interface SendListener {
  /** On a dry run the key is absent when it would be a messageId. */
  onAccepted?(line: number, key: string | undefined): unknown;
  onRejected(line: number, reason: string): void;
  onProgress?(totals: Totals): void;
}

const BATCH_EVENTS = 200;
const BATCH_CHARS = 4_000_000;

function producerOf(target: Target, queueUrl = queueUrlOf(target)): Producer {
  return createProducer({ ...target.events, queueUrl, sqs: target.sqs });
}

/** Holds one batch at a time, however long the input is. */
export async function sendInput(
  target: Target,
  chunks: AsyncIterable<Buffer> | Iterable<Buffer>,
  listener: SendListener,
  { dryRun = false, signal }: { dryRun?: boolean; signal?: AbortSignal } = {},
): Promise<Totals> {
  const producer = dryRun
    ? producerOf(target, target.queueUrl ?? "http://dry-run.invalid/queue")
    : producerOf(target);
  const totals: Totals = { read: 0, accepted: 0, rejected: 0 };
  const accept = (line: number, key?: string): unknown => {
    totals.accepted++;
    return listener.onAccepted?.(line, key);
  };
  const reject = (line: number, reason: string): void => {
    totals.rejected++;
    listener.onRejected(line, reason);
  };

  async function check(entry: Entry): Promise<void> {
    if ("problem" in entry) return reject(entry.line, entry.problem);
    await producer.keyOf(entry.json).then(
      (key) => accept(entry.line, key),
      (error) => reject(entry.line, describeError(error)),
    );
  }

  async function send(batch: Entry[]): Promise<void> {
    const { accepted, rejected } = await sendEntries(producer, batch);
    const lineOf = (index: number): number => batch[index]?.line ?? 0;
    for (const { index, key } of accepted) accept(lineOf(index), key);
    for (const { index, reason } of rejected) reject(lineOf(index), reason);
    // Going on would fail line after line, or on a FIFO queue put later events ahead of these.
    if (rejected.some((entry) => entry.retryable) && (accepted.length === 0 || isFifo(target.queueUrl))) {
      totals.stopped = `the queue is not taking events; nothing after line ${batch.at(-1)?.line} was read`;
    }
  }

  try {
    for await (const batch of batches(readEvents(chunks))) {
      totals.read += batch.length;
      if (dryRun) for (const entry of batch) await check(entry);
      else await send(batch);
      listener.onProgress?.(totals);
      if (signal?.aborted)
        totals.stopped ??= `interrupted; nothing after line ${batch.at(-1)?.line} was sent`;
      if (totals.stopped) break;
    }
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    totals.stopped = `the input cannot be read: ${error.message}`;
  }
  if (totals.read === 0) totals.stopped ??= "the input holds no events";
  return totals;
}

const IDLE_MS = 100;

/** A batch also goes out when the input pauses, so that events from a slow pipe are not held back. */
async function* batches(entries: AsyncIterator<Entry>): AsyncGenerator<Entry[]> {
  let next = entries.next();
  for (let isOver = false; !isOver; ) {
    const first = await next;
    if (first.done) return;
    const batch = [first.value];
    let chars = 0;
    let wake = (): void => {};
    let isIdle = false;
    const timer = setTimeout(() => {
      isIdle = true;
      wake();
    }, IDLE_MS);
    for (
      next = entries.next();
      !isIdle && batch.length < BATCH_EVENTS && chars < BATCH_CHARS;
      next = entries.next()
    ) {
      // A failure is left in `next`, to be thrown once this batch has been dealt with.
      const result = await new Promise<IteratorResult<Entry> | undefined>((resolve) => {
        wake = () => resolve(undefined);
        next.then(resolve, wake);
      });
      isOver = result?.done === true;
      if (!result || result.done) break;
      batch.push(result.value);
      chars += "json" in result.value ? result.value.json.length : 0;
    }
    clearTimeout(timer);
    next.catch(() => {});
    yield batch;
  }
}
