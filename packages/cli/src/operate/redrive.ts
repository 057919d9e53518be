import { isFifo, LazySqs, Sender, withNote } from "#operator";
import {
  type DeadLetter,
  type Filter,
  type ScanResult,
  scanDeadLetters,
  type Visit,
} from "./dead-letters.js";
import { queueUrlOf, type Target } from "./target.js";

export interface RedriveResult extends Omit<ScanResult, "matched"> {
  redriven: number;
  /** These stay in the dead-letter queue. */
  failed: { id: string; reason: string }[];
}

const SEND_MS = 20_000;

/** Sends before it deletes. Stopped between the two, it leaves a copy, which the worker sees as a duplicate. */
export async function redrive(target: Target, filter: Filter, signal?: AbortSignal): Promise<RedriveResult> {
  const queueUrl = queueUrlOf(target);
  if (queueUrl === target.deadLetterQueueUrl)
    throw new Error("--queue-url and --dlq-url name the same queue");
  const sender = new Sender(new LazySqs(target.sqs), queueUrl);
  const fifo = isFifo(queueUrl);
  const startedAtMs = Date.now();
  const redrivenIds = new Set<string>();
  const failed: RedriveResult["failed"] = [];
  const stop = new AbortController();
  signal?.addEventListener("abort", () => stop.abort());
  let redriven = 0;

  async function send(letter: DeadLetter): Promise<boolean> {
    const { id, messageId, body, group } = letter;
    // It failed again during this very redrive. Sending it once more could go on for ever.
    if (redrivenIds.has(messageId) && Date.parse(letter.sentAt) >= startedAtMs) return false;
    // Nothing may overtake a message that could not be sent.
    if (fifo && failed.length > 0) return false;
    const message = {
      MessageBody: body,
      MessageAttributes: withNote(body, letter.attributes, { messageId }),
      MessageGroupId: fifo ? (group ?? messageId) : group,
      MessageDeduplicationId: fifo ? id : undefined,
    };
    const sent = await sender.send(message, Date.now() + SEND_MS);
    if ("messageId" in sent) {
      redrivenIds.add(messageId);
      redriven++;
      return true;
    }
    failed.push({ id, reason: sent.reason });
    if (fifo || sent.retryable) stop.abort();
    return false;
  }

  const visit: Visit = async (letters) => {
    const sent = fifo ? [] : await Promise.all(letters.map(send));
    if (fifo) for (const letter of letters) sent.push(await send(letter));
    return letters.filter((_letter, index) => sent[index]);
  };
  const { unmatched, unseen } = await scanDeadLetters(target, filter, visit, stop.signal);
  return { redriven, failed, unmatched, unseen };
}
