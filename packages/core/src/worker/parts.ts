import type { Metrics } from "@aws-lambda-powertools/metrics";
import { type EventReader, eventReader } from "../events/read-event.js";
import { defaultLogger, type Logger, loggerWith } from "../log.js";
import { DEFAULT_TTL_SECONDS, Records } from "../records/records.js";
import { LazySqs } from "../sqs/client.js";
import { Sender } from "../sqs/sender.js";
import type { WorkerOptions } from "./options.js";
import { createMetrics } from "./report.js";

const DEFAULT_MAX_ATTEMPTS = 5;

/** What a worker keeps between invocations. None of it grows with use. */
export interface WorkerParts<TEvent, TWrite> {
  options: WorkerOptions<TEvent, TWrite>;
  read: EventReader<TEvent>;
  records: Records;
  sqs: LazySqs;
  deadLetters?: Sender;
  logger: Logger;
  metrics: Metrics;
}

export function createParts<TEvent, TWrite>(
  options: WorkerOptions<TEvent, TWrite>,
): WorkerParts<TEvent, TWrite> {
  const { name, store, deadLetterQueueUrl, ttlSeconds = DEFAULT_TTL_SECONDS } = options;
  // With nowhere to put a message, to stop running it would be to let it expire.
  const maxAttempts = options.maxAttempts ?? (deadLetterQueueUrl ? DEFAULT_MAX_ATTEMPTS : Infinity);
  const sqs = new LazySqs(options.sqs);
  const logger = loggerWith(options.logger ?? defaultLogger(name));
  return {
    options,
    read: eventReader(options),
    records: new Records(store, { ttlSeconds, maxAttempts }, logger),
    sqs,
    deadLetters: deadLetterQueueUrl ? new Sender(sqs, deadLetterQueueUrl) : undefined,
    logger,
    metrics: createMetrics(name),
  };
}
