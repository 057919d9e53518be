import { DynamoDBClient } from "@aws-sdk/client-dynamodb";
import { DynamoDBDocumentClient } from "@aws-sdk/lib-dynamodb";
import { handle, type LambdaContext, type LambdaEvent } from "hono/aws-lambda";
import { createProducer, type ProducerOptions, type Store } from "onceward";
import { dynamoStore } from "onceward/dynamodb";
import { environment } from "../environment.js";
import { StreamReader } from "../stream-table.js";
import { createApp } from "./app.js";

/** What the API must know of the worker behind it. */
export interface WorkerFacts {
  name: string;
  events: Omit<ProducerOptions<unknown>, "queueUrl" | "sqs">;
  /** Default: the record table. */
  store?: Store;
}

async function readApiKey(): Promise<string> {
  if (process.env.ONCEWARD_API_KEY) return process.env.ONCEWARD_API_KEY;
  const { Resource } = await import("sst/resource");
  return (Resource as unknown as { ApiKey: { value: string } }).ApiKey.value;
}

export function createApiHandler(
  worker: WorkerFacts,
): (event: LambdaEvent, context?: LambdaContext) => Promise<unknown> {
  const client = new DynamoDBClient();
  // An instance serves one request at a time, so there is nothing to batch, and its role needs no PartiQL.
  const requests = dynamoStore({ tableName: environment("ONCEWARD_TABLE"), client, batch: false });
  const serve = handle(
    createApp({
      name: worker.name,
      apiKey: readApiKey,
      producer: createProducer({ ...worker.events, queueUrl: environment("ONCEWARD_QUEUE_URL") }),
      records: worker.store ?? requests,
      requests,
      streams: new StreamReader(DynamoDBDocumentClient.from(client)),
    }),
  );
  // Should the front door decode a path, the `#` in a key would end it.
  return (event, context) =>
    serve(
      "rawPath" in event ? { ...event, rawPath: event.rawPath.replace(/[#?]/g, encodeURIComponent) } : event,
      context,
    );
}
