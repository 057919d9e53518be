import type { SQSBatchResponse, SQSEvent } from "aws-lambda";
import type { EventOptions } from "../events/read-event.js";
import type { LambdaContext } from "../records/lease.js";
import type { Store } from "../records/store.js";
import { Deadline } from "./deadline.js";
import { Invocation } from "./invocation.js";
import { checkWorkerOptions, type WorkerOptions } from "./options.js";
import { createParts } from "./parts.js";

/** Two parameters: from Node 24, Lambda refuses a handler that declares a third. */
export type Worker = (event: SQSEvent, context?: LambdaContext) => Promise<SQSBatchResponse>;

export interface WorkerDescription extends EventOptions<unknown> {
  name: string;
  store: Store;
  ttlSeconds?: number;
}

const DESCRIPTION = Symbol.for("onceward.worker");

/** Makes a Lambda handler for an SQS mapping that has `ReportBatchItemFailures` switched on. */
export function createWorker<TEvent = unknown, TWrite = never>(
  options: WorkerOptions<TEvent, TWrite>,
): Worker {
  checkWorkerOptions(options);
  const parts = createParts({ ...options });
  const worker: Worker = async (event, context) => {
    const records = event?.Records;
    if (!Array.isArray(records) || !records.every((record) => record?.messageId)) {
      throw new TypeError(`worker "${options.name}" expects an SQS event: Records, each with a messageId`);
    }
    return new Invocation(records, parts, new Deadline(context, options.leaseSeconds)).run();
  };
  const { name, store, key, schema, unwrap, ttlSeconds } = options;
  return Object.assign(worker, { [DESCRIPTION]: { name, store, key, schema, unwrap, ttlSeconds } });
}

/** How a handler made by `createWorker` reads its events. Nothing for any other value. */
export function describeWorker(handler: unknown): WorkerDescription | undefined {
  return Object(handler)[DESCRIPTION];
}
