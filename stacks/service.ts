import { RECORD_TTL_SECONDS } from "../packages/service/src/queue-plan.js";
import { settings } from "../packages/service/src/settings.js";
import { createAlarms } from "./alarms.js";
import { createApi } from "./api.js";
import { stagePlan } from "./plan.js";
import { createQueues } from "./queues.js";
import { createRecordTable, createStreamTable } from "./tables.js";
import { createWorker } from "./worker.js";

/** Creates the whole service, and returns the app's outputs. */
export function createService(): Record<string, $util.Output<string>> {
  const plan = stagePlan(settings);
  const queues = createQueues("Events", plan);
  const tables = { records: createRecordTable("Records"), streams: createStreamTable("Streams") };
  createWorker(queues, tables, plan);
  const api = createApi(queues.queue, tables, settings);
  const topic = createAlarms(queues, plan);

  const addresses = {
    url: api.url,
    queueUrl: queues.queue.url,
    deadLetterQueueUrl: queues.deadLetterQueue.url,
    tableName: tables.records.name,
  };
  // `sst shell` hands this to the `onceward` command. No function is linked to it.
  const { name, key, group } = settings;
  new sst.Linkable("Onceward", {
    properties: { ...addresses, name, key, group, ttlSeconds: RECORD_TTL_SECONDS },
  });
  return { ...addresses, streamTableName: tables.streams.name, alarmTopicArn: topic.arn };
}
