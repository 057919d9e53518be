import { createWorker } from "onceward";
import { dynamoStore } from "onceward/dynamodb";
import { environment } from "./environment.js";
import { handle } from "./handler.js";
import { RECORD_TTL_SECONDS } from "./queue-plan.js";
import { streamEventSchema } from "./schema.js";
import { settings } from "./settings.js";

export const handler = createWorker({
  name: settings.name,
  key: settings.key,
  schema: streamEventSchema,
  store: dynamoStore({ tableName: environment("ONCEWARD_TABLE") }),
  deadLetterQueueUrl: environment("ONCEWARD_DLQ_URL"),
  maxAttempts: settings.maxAttempts,
  ttlSeconds: RECORD_TTL_SECONDS,
  handle,
});
