import {
  ChangeMessageVisibilityBatchCommand,
  DeleteMessageBatchCommand,
  type Message,
  ReceiveMessageCommand,
} from "@aws-sdk/client-sqs";
import type { SQSMessageAttributes } from "aws-lambda";
import { chunks, eventReader, fromSdkAttributes, readNote } from "#operator";
import { deadLetterQueueOf, depthOf, total } from "./queues.js";
import type { Target } from "./target.js";

export interface DeadLetter {
  /** Its id in the dead-letter queue. */
  id: string;
  /** The id that it was first sent under. */
  messageId: string;
  key?: string;
  reason: string;
  detail?: string;
  sentAt: string;
  group?: string;
  attributes: SQSMessageAttributes;
  body: string;
}

export interface Filter {
  /** A key or a message id. */
  id?: string;
  reason?: string;
  /** Text in the key, the detail or the body. */
  match?: string;
  limit?: number;
}

export interface ScanResult {
  matched: number;
  /** Looked at, and left out by the filter or the limit. */
  unmatched: number;
  /** Still in the queue and not looked at: past the limit, held by another reader, or behind their FIFO group. */
  unseen: number;
}

/** Gets each batch of matches, and returns those to delete. */
export type Visit = (letters: DeadLetter[]) => Promise<DeadLetter[] | undefined>;

/** If this process is killed, what it was holding shows again after this long. */
const HOLD_SECONDS = 60;

/**
 * SQS has no way to look without receiving, so a scan holds what it has seen and hands it all back
 * at the end, also after an error or an interruption.
 */
export async function scanDeadLetters(
  target: Target,
  filter: Filter,
  visit: Visit,
  signal?: AbortSignal,
): Promise<ScanResult> {
  const QueueUrl = await deadLetterQueueOf(target);
  const held = new Map<string, string | undefined>();
  const limit = filter.limit ?? Infinity;
  let matched = 0;
  let unmatched = 0;
  try {
    // Holds run out during a long scan. Once every held message has come round again, nothing new is left.
    for (let repeats = 0; matched < limit && repeats <= held.size && !signal?.aborted; ) {
      const messages = await receive(target, QueueUrl);
      if (messages.length === 0) break;
      const fresh = messages.filter((message) => !held.has(String(message.MessageId)));
      repeats = fresh.length > 0 ? 0 : repeats + messages.length;
      for (const message of messages) held.set(String(message.MessageId), message.ReceiptHandle);
      const letters = await Promise.all(fresh.map((message) => letterOf(target, message)));
      const matches = letters.filter((letter) => isMatch(letter, filter)).slice(0, limit - matched);
      matched += matches.length;
      unmatched += letters.length - matches.length;
      const done = (matches.length > 0 && (await visit(matches))) || [];
      if (done.length === 0) continue;
      const Entries = done.map(({ id }, index) => ({ Id: String(index), ReceiptHandle: held.get(id) }));
      const { Successful = [], Failed = [] } = await target.sqs.send(
        new DeleteMessageBatchCommand({ QueueUrl, Entries }),
      );
      for (const { Id } of Successful) held.delete(String(done[Number(Id)]?.id));
      if (Failed.length > 0)
        throw new Error(`a redriven message stays in the dead-letter queue too: ${Failed[0]?.Code}`);
    }
    return { matched, unmatched, unseen: Math.max(0, total(await depthOf(target, QueueUrl)) - held.size) };
  } finally {
    for (const handles of chunks([...held.values()])) {
      const Entries = handles.map((ReceiptHandle, index) => ({
        Id: String(index),
        ReceiptHandle,
        VisibilityTimeout: 0,
      }));
      await target.sqs.send(new ChangeMessageVisibilityBatchCommand({ QueueUrl, Entries }));
    }
  }
}

async function receive(target: Target, QueueUrl: string): Promise<Message[]> {
  const command = new ReceiveMessageCommand({
    QueueUrl,
    MaxNumberOfMessages: 10,
    // A short poll asks only some of SQS's servers, so its empty answer would prove nothing.
    WaitTimeSeconds: 1,
    VisibilityTimeout: HOLD_SECONDS,
    MessageSystemAttributeNames: ["All"],
    MessageAttributeNames: ["All"],
  });
  return (await target.sqs.send(command)).Messages ?? [];
}

async function letterOf(target: Target, message: Message): Promise<DeadLetter> {
  const { note, attributes } = readNote(fromSdkAttributes(message.MessageAttributes));
  const { MessageId: id = "", Body: body = "", Attributes: system = {} } = message;
  const messageId = note?.messageId ?? id;
  const read = (): Promise<string | undefined> =>
    eventReader(target.events)(body, messageId).then(
      (event) => event?.key,
      () => undefined,
    );
  return {
    id,
    messageId,
    key: note?.key ?? (note?.reason ? undefined : await read()),
    // The queue's own redrive policy leaves no reason.
    reason: note?.reason ?? "unknown",
    detail: note?.reason
      ? note.detail
      : "no reason is attached: most likely the queue's maxReceiveCount was reached",
    sentAt: new Date(Number(system.SentTimestamp ?? 0)).toISOString(),
    group: system.MessageGroupId,
    attributes,
    body,
  };
}

function isMatch(letter: DeadLetter, { id, reason, match }: Filter): boolean {
  if (id !== undefined && ![letter.id, letter.messageId, letter.key].includes(id)) return false;
  if (reason !== undefined && letter.reason !== reason) return false;
  return (
    match === undefined || [letter.key, letter.detail, letter.body].some((text) => text?.includes(match))
  );
}

/** Bodies are cut to `bodyChars`, so that a long list of large messages fits in memory. */
export async function listDeadLetters(
  target: Target,
  filter: Filter,
  bodyChars: number,
  signal?: AbortSignal,
): Promise<ScanResult & { letters: DeadLetter[] }> {
  const letters: DeadLetter[] = [];
  const keep: Visit = async (batch) => {
    for (const letter of batch) {
      // Copied, because a slice would keep the whole string alive.
      const cut = (): string => `${Buffer.from(letter.body.slice(0, bodyChars))}…`;
      letters.push(letter.body.length > bodyChars ? { ...letter, body: cut() } : letter);
    }
    return undefined;
  };
  return { ...(await scanDeadLetters(target, filter, keep, signal)), letters };
}
