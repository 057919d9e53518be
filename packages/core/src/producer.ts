import { randomUUID } from "node:crypto";
import type { SQSClient } from "@aws-sdk/client-sqs";
import { describeError, EventError, isPermanent } from "./errors.js";
import { hashValue, parseJsonExactly, stringifyJson } from "./events/json.js";
import { sha256 } from "./events/key-format.js";
import { isPathsOrFunction, type KeyParts, type Paths } from "./events/paths.js";
import { type EventOptions, eventReader, eventRules, keyDeriver } from "./events/read-event.js";
import { checkOptions, is, numberFrom, optionError, required } from "./options.js";
import { isFifo, LazySqs, regionOf } from "./sqs/client.js";
import {
  escapeForbiddenInJson,
  hasForbiddenCharacter,
  MAX_MESSAGE_BYTES,
  messageBytes,
} from "./sqs/limits.js";
import { withNote } from "./sqs/note.js";
import { type Message, Sender } from "./sqs/sender.js";

export interface ProducerOptions<TEvent> extends EventOptions<TEvent> {
  queueUrl: string;
  sqs?: SQSClient;
  /** FIFO only: events of one group keep their order. Default: the key. */
  group?: Paths | ((event: TEvent) => KeyParts);
}

export interface SendReport {
  accepted: { index: number; key: string; messageId: string }[];
  /** `retryable` means that the event is good and should be sent again. */
  rejected: { index: number; reason: string; retryable: boolean }[];
}

export interface SendOptions {
  /** Events not confirmed in this time are reported as retryable. Default: no limit. */
  timeoutMs?: number;
  /** With the "messageId" key: an event sent again under the same value keeps its key. */
  idempotencyKey?: string;
}

export interface Producer {
  /** Sends one event or an array of them. A string is taken as the finished message body. */
  send(events: unknown, options?: SendOptions): Promise<SendReport>;
  /** Makes every check that `send` makes, and sends nothing. Rejects with a PermanentError for a bad event. */
  keyOf(event: unknown): Promise<string | undefined>;
}

interface Prepared {
  key: string;
  message: Message;
}

const HELD_BACK = "an earlier event was not sent, and this one may not overtake it";
const GROUP_ID = /^[\x21-\x7e]{1,128}$/;

export function createProducer<TEvent = unknown>(options: ProducerOptions<TEvent>): Producer {
  checkOptions("createProducer", options, {
    ...eventRules,
    queueUrl: required(is.url),
    sqs: is.awsClient,
    group: isPathsOrFunction,
  });
  const fifo = isFifo(options.queueUrl);
  const keyedById = (options.key ?? "messageId") === "messageId";
  if (fifo && keyedById && !options.group) {
    throw optionError("createProducer", "group", 'is required for a FIFO queue when the key is "messageId"');
  }
  const read = eventReader(options);
  const groupOf = options.group && keyDeriver(options.group);
  const sender = new Sender(
    new LazySqs(options.sqs, { region: regionOf(options.queueUrl) }),
    options.queueUrl,
  );

  async function prepare(event: unknown, id: string = randomUUID()): Promise<Prepared> {
    const MessageBody = bodyOf(event);
    // A resend after a lost reply gets a new messageId from SQS, so the event carries an id of its own.
    const MessageAttributes = keyedById ? withNote("", {}, { messageId: id }) : undefined;
    const bytes = messageBytes(MessageBody, MessageAttributes);
    if (bytes > MAX_MESSAGE_BYTES) {
      throw new EventError("invalid-event", `the message is ${bytes} bytes; SQS takes ${MAX_MESSAGE_BYTES}`);
    }
    const parsed = await read(MessageBody, id);
    if (!parsed) throw new EventError("invalid-event", "this is S3's test event, which a worker drops");
    const message: Message = { MessageBody, MessageAttributes };
    if (fifo) {
      const group = groupOf ? groupOf(parsed.event, parsed.payload) : parsed.key;
      message.MessageGroupId = GROUP_ID.test(group) ? group : sha256(group);
      // Not the key: SQS would silently drop an event that is sent again on purpose within five minutes.
      message.MessageDeduplicationId = id;
    }
    return { key: parsed.key, message };
  }

  return {
    async keyOf(event) {
      const { key } = await prepare(event);
      return keyedById ? undefined : key;
    },

    async send(events, sendOptions = {}) {
      checkOptions("send", sendOptions, { timeoutMs: numberFrom(0, 86_400_000), idempotencyKey: is.text });
      const list: unknown[] = Array.isArray(events) ? events : [events];
      const ids = sendOptions.idempotencyKey ? repeatableIds(list, sendOptions.idempotencyKey) : [];
      const deadlineMs = Date.now() + (sendOptions.timeoutMs ?? Infinity);
      const report: SendReport = { accepted: [], rejected: [] };
      const lanes = new Map<string | number, (Prepared & { index: number })[]>();
      let isHeld = false;
      for (const [index, event] of list.entries()) {
        try {
          if (isHeld) throw new Error(HELD_BACK);
          const prepared = await prepare(event, ids[index]);
          const name = prepared.message.MessageGroupId ?? index;
          const lane = lanes.get(name) ?? [];
          lane.push({ ...prepared, index });
          lanes.set(name, lane);
        } catch (error) {
          report.rejected.push({ index, reason: describeError(error), retryable: !isPermanent(error) });
          // Its group is not known, so nothing after it may go ahead.
          isHeld ||= fifo && !isPermanent(error);
        }
      }
      await Promise.all([...lanes.values()].map((lane) => sendInOrder(sender, lane, deadlineMs, report)));
      report.accepted.sort((a, b) => a.index - b.index);
      report.rejected.sort((a, b) => a.index - b.index);
      return report;
    },
  };
}

/**
 * Made from the content, not the position, so that a retry may leave out the events already accepted.
 * Equal events are numbered "1 of 2", "2 of 2": a retry of one of them alone must not pass for the other.
 */
function repeatableIds(events: unknown[], idempotencyKey: string): string[] {
  const totals = new Map<string, number>();
  const numbered = events.map((event) => {
    const hash = contentHash(event);
    totals.set(hash, (totals.get(hash) ?? 0) + 1);
    return { hash, copy: totals.get(hash) };
  });
  return numbered.map(({ hash, copy }) => sha256(`${hash} ${copy}/${totals.get(hash)} ${idempotencyKey}`));
}

function contentHash(event: unknown): string {
  try {
    return hashValue(parseJsonExactly(bodyOf(event)));
  } catch {
    // Plain text, or an event that is about to be rejected.
    return typeof event === "string" ? sha256(event) : "";
  }
}

/** One at a time: SQS can fail one entry of a request and take the next, which would reorder a group. */
async function sendInOrder(
  sender: Sender,
  lane: (Prepared & { index: number })[],
  deadlineMs: number,
  report: SendReport,
): Promise<void> {
  let isHeld = false;
  for (const { index, key, message } of lane) {
    if (isHeld) {
      report.rejected.push({
        index,
        reason: HELD_BACK,
        retryable: true,
      });
      continue;
    }
    const sent = await sender.send(message, deadlineMs);
    if ("messageId" in sent) {
      report.accepted.push({ index, key, messageId: sent.messageId });
    } else {
      report.rejected.push({ index, ...sent });
      isHeld = sent.retryable;
    }
  }
}

function bodyOf(event: unknown): string {
  let body: string | undefined;
  try {
    body = typeof event === "string" ? event : stringifyJson(event);
  } catch (error) {
    throw new EventError("invalid-json", `the event cannot be written as JSON: ${describeError(error)}`);
  }
  if (!body) throw new EventError("invalid-event", "the event is empty");
  if (!hasForbiddenCharacter(body)) return body;
  try {
    JSON.parse(body);
  } catch {
    throw new EventError("invalid-json", "the body is not JSON and holds a character that SQS forbids");
  }
  return escapeForbiddenInJson(body);
}
