import { SQSClient } from "@aws-sdk/client-sqs";
import { createProducer } from "onceward";
import { secret, setting } from "../../shared/src/environment.js";
import { openTable } from "../../shared/src/tables.js";
import { createApp } from "./app.js";
import { visitEvents } from "./visits.js";

export const handler = createApp({
  apiKey: secret("ExampleApiKey"),
  origin: setting("EXAMPLE_ORIGIN"),
  table: openTable(),
  producer: createProducer({
    ...visitEvents,
    queueUrl: setting("EXAMPLE_QUEUE_URL"),
    // Left to itself the producer loads the SDK on first use, inside the first visitor's time limit.
    sqs: new SQSClient({ maxAttempts: 1, useQueueUrlAsEndpoint: false }),
  }),
});
