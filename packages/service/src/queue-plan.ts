import type { Settings } from "./settings.js";

const DAY_SECONDS = 86_400;
const RETENTION_SECONDS = 4 * DAY_SECONDS;
/** The longest that SQS allows. On a standard queue a dead letter's age counts from its first send. */
const DEAD_LETTER_RETENTION_SECONDS = 14 * DAY_SECONDS;
const MAX_FIFO_BATCH = 10;

/** Outlives a message that spends all its time in both queues. */
export const RECORD_TTL_SECONDS = RETENTION_SECONDS + DEAD_LETTER_RETENTION_SECONDS;
/** Just under the 30 s that an HTTP API waits. */
export const API_TIMEOUT_SECONDS = 29;

export interface QueuePlan {
  fifo: boolean;
  batchSize: number;
  batchWindowSeconds: number;
  workerTimeoutSeconds: number;
  maxConcurrency: number;
  visibilitySeconds: number;
  maxReceiveCount: number;
  retentionSeconds: number;
  deadLetterRetentionSeconds: number;
}

function checkRange(name: keyof Settings, value: number, min: number, max: number): void {
  if (Number.isInteger(value) && value >= min && value <= max) return;
  throw new RangeError(`settings.${name} must be a whole number from ${min} to ${max}`);
}

/** The queue's and the mapping's numbers, worked out from the settings. */
export function queuePlan(settings: Settings): QueuePlan {
  const { fifo, workerTimeoutSeconds, maxConcurrency, maxAttempts } = settings;
  checkRange("batchSize", settings.batchSize, 1, 10_000);
  const batchSize = fifo ? Math.min(MAX_FIFO_BATCH, settings.batchSize) : settings.batchSize;
  const batchWindowSeconds = fifo ? 0 : settings.batchWindowSeconds;
  // Lambda refuses a batch of more than 10 with no window.
  checkRange("batchWindowSeconds", batchWindowSeconds, batchSize > 10 ? 1 : 0, 300);
  checkRange("workerTimeoutSeconds", workerTimeoutSeconds, 1, 900);
  checkRange("maxConcurrency", maxConcurrency, 2, 1000);
  checkRange("maxAttempts", maxAttempts, 1, 90);
  return {
    fifo,
    batchSize,
    batchWindowSeconds,
    workerTimeoutSeconds,
    maxConcurrency,
    // AWS's advice: room for Lambda to retry a throttled invocation before the messages reappear.
    visibilitySeconds: 6 * workerTimeoutSeconds + batchWindowSeconds,
    // A backstop, well above maxAttempts, because waiting for a lease or for the store uses up receives.
    // On FIFO so does waiting behind each earlier record of the batch.
    maxReceiveCount: maxAttempts * (fifo ? batchSize : 1) + 15,
    retentionSeconds: RETENTION_SECONDS,
    deadLetterRetentionSeconds: DEAD_LETTER_RETENTION_SECONDS,
  };
}
