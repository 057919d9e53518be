import type { SQSRecord } from "aws-lambda";
import { describeError } from "../errors.js";
import type { Logger } from "../log.js";
import { retrying } from "../retry.js";
import { type LazySqs, queueUrlOf } from "../sqs/client.js";
import { chunks } from "../sqs/limits.js";
import type { Deadline } from "./deadline.js";
import type { Backoff } from "./options.js";

/** SQS refuses to hide a message past 12 hours from its receipt, which a batch window can precede by 300 s. */
const MAX_HIDDEN_SECONDS = 43_200 - 330;
const MAX_CALL_MS = 5000;
/** Loading the SQS client blocks the event loop, so it is not begun with less time than this. */
const LOAD_MS = 150;
const PARALLEL_CALLS = 20;

/** Between half of the doubled delay and all of it, so that failures spread out but still back off. */
export function backoffSeconds(backoff: Backoff | false | undefined, failures: number): number {
  const { baseSeconds = 2, maxSeconds = 900 } = backoff || {};
  const ceiling = Math.min(maxSeconds, baseSeconds * 2 ** Math.min(30, Math.max(0, failures - 1)));
  return Math.round(ceiling * (0.5 + Math.random() / 2));
}

export interface Retry {
  record: SQSRecord;
  delaySeconds: number;
}

/** Sets when each message returns. If this fails they return after the queue's visibility timeout instead. */
export async function scheduleRetries(
  retries: Retry[],
  sqs: LazySqs,
  deadline: Deadline,
  logger: Logger,
): Promise<void> {
  // Records made by hand have no receipt handle, and no queue to call.
  const received = retries.filter(({ record }) => record.receiptHandle && record.eventSourceARN);
  const arn = received[0]?.record.eventSourceARN;
  if (!arn || deadline.returnByMs - Date.now() < (sqs.isLoaded ? 0 : LOAD_MS)) return;
  const warn = (detail: string): void =>
    logger.warn("retry delays were not set; the queue's visibility timeout applies", { detail });
  try {
    const { sdk, client } = await sqs.get();
    const QueueUrl = await queueUrlOf(arn, client);
    const untilMs = Math.min(deadline.returnByMs, Date.now() + MAX_CALL_MS);
    const mostSeconds = MAX_HIDDEN_SECONDS - Math.ceil((Date.now() - deadline.startedAtMs) / 1000);
    const send = async (chunk: Retry[]): Promise<void> => {
      const Entries = chunk.map(({ record, delaySeconds }, index) => ({
        Id: String(index),
        ReceiptHandle: record.receiptHandle,
        VisibilityTimeout: Math.min(mostSeconds, Math.ceil(delaySeconds)),
      }));
      const command = new sdk.ChangeMessageVisibilityBatchCommand({ QueueUrl, Entries });
      const { Failed = [] } = await retrying(
        untilMs,
        (abortSignal) => client.send(command, { abortSignal }),
        2,
      );
      if (Failed.length > 0) warn(`${Failed.length} refused: ${Failed[0]?.Code}`);
    };
    for (const wave of chunks(chunks(received), PARALLEL_CALLS)) {
      const failure = (await Promise.allSettled(wave.map(send))).find(
        (result) => result.status === "rejected",
      );
      if (failure) throw failure.reason;
    }
  } catch (error) {
    warn(describeError(error));
  }
}
