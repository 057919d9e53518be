import { createWorker } from "onceward";
import { dynamoStore } from "onceward/dynamodb";
import { lambdaContext, sqsEvent } from "onceward/testing";
import { onTestFinished, vi } from "vitest";
import { dynamoProxy, newQueues, newTable, receiveAll, sqsProxy, unique } from "../../../test/support/aws.js";

export const tableName = await newTable();

export function gate() {
  let open: (value?: unknown) => void;
  const opened = new Promise((resolve) => {
    open = resolve;
  });
  return { opened, open };
}

/** Moves this process's clock on, until the test ends. Timers are untouched. */
export function advanceClock(ms) {
  const before = vi.isMockFunction(Date.now) ? Date.now.getMockImplementation() : Date.now;
  const spy = vi.spyOn(Date, "now").mockImplementation(() => before() + ms);
  onTestFinished(() => spy.mockRestore());
}

export function recordingLogger() {
  const lines = [];
  const at = (level) => (message, fields) => lines.push({ level, message, ...fields });
  return { lines, info: at("info"), warn: at("warn"), error: at("error") };
}

/** A worker keyed on `id`, on the real servers behind proxies, that notes its runs and outcomes. */
export async function workerFixture({ handle = undefined, fifo = false, batch = true, ...options } = {}) {
  const [dynamo, sqs, queues] = await Promise.all([dynamoProxy(), sqsProxy(), newQueues({ fifo })]);
  const name = options.name ?? unique("worker");
  const runs = [];
  const outcomes = [];
  const logger = recordingLogger();
  const worker = createWorker({
    name,
    key: "id",
    store: dynamoStore({ tableName, client: dynamo.client, batch }),
    sqs: sqs.client,
    deadLetterQueueUrl: queues.deadLetterQueueUrl,
    logger,
    onOutcome: (outcome) => outcomes.push(outcome),
    handle: (event, ctx) => {
      runs.push(ctx.key);
      return handle?.(event, ctx);
    },
    ...options,
  });
  return {
    ...queues,
    name,
    dynamo,
    sqs,
    runs,
    outcomes,
    logger,
    worker,
    /** Invokes the worker, and returns the positions of the records that it reported as failed. */
    async deliver(items, timeoutMs = 60_000) {
      const event = sqsEvent(items);
      const ids = event.Records.map((record) => record.messageId);
      const { batchItemFailures } = await worker(event, lambdaContext({ timeoutMs }));
      return batchItemFailures.map(({ itemIdentifier }) => ids.indexOf(itemIdentifier));
    },
    read: (key) => dynamoStore({ tableName }).read({ name, key }),
    async deadLetters() {
      const records = await receiveAll(queues.deadLetterQueueUrl);
      return records.map((record) => ({
        record,
        note: JSON.parse(record.messageAttributes.onceward?.stringValue ?? "null"),
      }));
    },
  };
}

export const events = (count, prefix = "e") =>
  Array.from({ length: count }, (_, n) => ({ id: `${prefix}${n}` }));

export function fail(message = "boom") {
  throw new Error(message);
}
