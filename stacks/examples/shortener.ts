import { catalog } from "../../packages/examples/shared/src/catalog.js";
import { settings } from "../../packages/service/src/settings.js";
import { functionDefaults } from "../functions.js";
import { allow, consumeQueues, keepRecords } from "../permissions.js";
import { stagePlan } from "../plan.js";
import { createQueues, subscribe } from "../queues.js";
import { createRecordTable } from "../tables.js";
import { createExampleApi, createExampleTable, type Variables } from "./parts.js";

export function createShortener(apiKey: sst.Secret): $util.Output<string> {
  // The order of visits does not matter to a count.
  const plan = stagePlan({ ...settings, fifo: false });
  const visits = createQueues("ShortenerVisits", plan);
  const links = createExampleTable("ShortenerLinks", catalog.shortener);
  const records = createRecordTable("ShortenerRecords");

  const worker = new sst.aws.Function("ShortenerWorker", {
    ...functionDefaults,
    handler: "packages/examples/shortener/src/worker.handler",
    timeout: `${plan.workerTimeoutSeconds} seconds`,
    environment: {
      EXAMPLE_TABLE: links.name,
      EXAMPLE_RECORD_TABLE: records.name,
      EXAMPLE_DLQ_URL: visits.deadLetterQueue.url,
    } satisfies Variables,
    permissions: [...consumeQueues(visits), keepRecords(records), allow(links, "dynamodb:UpdateItem")],
  });
  subscribe(visits.queue, worker, plan);

  return createExampleApi("Shortener", {
    handler: "packages/examples/shortener/src/api.handler",
    secrets: [apiKey],
    environment: { EXAMPLE_TABLE: links.name, EXAMPLE_QUEUE_URL: visits.queue.url },
    permissions: [
      allow(links, "dynamodb:GetItem", "dynamodb:PutItem"),
      allow(visits.queue, "sqs:SendMessage"),
    ],
  });
}
