import type { Environment } from "../packages/service/src/environment.js";
import type { QueuePlan } from "../packages/service/src/queue-plan.js";
import { functionDefaults } from "./functions.js";
import { allow, consumeQueues, keepRecords, type Permission } from "./permissions.js";
import { type Queues, subscribe } from "./queues.js";
import type { Tables } from "./tables.js";

/** What handler.ts needs: add yours here. IAM checks each write of `ctx.transact` as an action of its own. */
function handlerPermissions({ streams }: Tables): Permission[] {
  return [allow(streams, "dynamodb:PutItem", "dynamodb:UpdateItem")];
}

export function createWorker(queues: Queues, tables: Tables, plan: QueuePlan): void {
  const worker = new sst.aws.Function("Worker", {
    ...functionDefaults,
    handler: "packages/service/src/worker.handler",
    timeout: `${plan.workerTimeoutSeconds} seconds`,
    environment: {
      ONCEWARD_DLQ_URL: queues.deadLetterQueue.url,
      ONCEWARD_TABLE: tables.records.name,
      ONCEWARD_STREAM_TABLE: tables.streams.name,
    } satisfies Partial<Record<keyof Environment, unknown>>,
    permissions: [...consumeQueues(queues), keepRecords(tables.records), ...handlerPermissions(tables)],
  });
  subscribe(queues.queue, worker, plan);
}
