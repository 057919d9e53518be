import type { QueuePlan } from "../packages/service/src/queue-plan.js";

/** SQS's own limit. The provider's default is a quarter of it, less than the API accepts. */
const MAX_MESSAGE_BYTES = 1_048_576;

export interface Queues {
  queue: sst.aws.Queue;
  deadLetterQueue: sst.aws.Queue;
}

export function createQueues(name: string, plan: QueuePlan): Queues {
  const { fifo } = plan;
  // SST never renames a queue, and a FIFO queue's name must end in ".fifo", so the switch needs new components.
  const prefix = fifo ? `${name}Fifo` : name;
  const deadLetterQueue = new sst.aws.Queue(`${prefix}DeadLetters`, {
    fifo,
    transform: {
      queue: { maxMessageSize: MAX_MESSAGE_BYTES, messageRetentionSeconds: plan.deadLetterRetentionSeconds },
    },
  });
  const queue = new sst.aws.Queue(prefix, {
    fifo,
    visibilityTimeout: `${plan.visibilitySeconds} seconds`,
    dlq: { queue: deadLetterQueue.arn, retry: plan.maxReceiveCount },
    transform: {
      queue: { maxMessageSize: MAX_MESSAGE_BYTES, messageRetentionSeconds: plan.retentionSeconds },
    },
  });
  return { queue, deadLetterQueue };
}

/** Given an ARN, SST adds nothing to the function's role: `consumeQueues` has what it needs. */
export function subscribe(queue: sst.aws.Queue, worker: sst.aws.Function, plan: QueuePlan): void {
  queue.subscribe(worker.arn, {
    batch: { size: plan.batchSize, window: `${plan.batchWindowSeconds} seconds`, partialResponses: true },
    // Reserved concurrency would throttle instead, and each throttled batch uses up a receive.
    transform: { eventSourceMapping: { scalingConfig: { maximumConcurrency: plan.maxConcurrency } } },
  });
}
