// Starts the servers that an example needs, or checks the ones that the environment names.
import type { SQSClient } from "@aws-sdk/client-sqs";
import { localDynamoDb, localSqs } from "../../../../cli/src/local/aws.js";
import { createTable, startDynamoDb } from "../../../../cli/src/local/dynamodb.js";
import { startRedis } from "../../../../cli/src/local/redis.js";
import { createQueues, type Queues, startSqs } from "../../../../cli/src/local/sqs.js";
import { connectRedis } from "../../../../cli/src/operate/redis.js";
import type { QueuePlan } from "../../../../service/src/queue-plan.js";

/** Registers something to do when the launcher stops. */
export type OnStop = (stop: () => unknown) => void;

export interface LocalTables {
  url: string;
  table: string;
  recordTable: string;
}

export async function provideTables(name: string, keys: string[], onStop: OnStop): Promise<LocalTables> {
  let url = process.env.AWS_ENDPOINT_URL_DYNAMODB;
  if (!url) {
    const server = await startDynamoDb();
    onStop(server.stop);
    url = server.url;
  }
  const tables = { url, table: `example-${name}`, recordTable: `example-${name}-records` };
  const client = localDynamoDb(url);
  await Promise.all([
    createTable(client, tables.table, keys),
    createTable(client, tables.recordTable, ["id"], "expiresAt"),
  ]).catch((error: Error) => {
    if (!process.env.AWS_ENDPOINT_URL_DYNAMODB) throw error;
    throw new Error(`cannot use DynamoDB (${error.message}): start it, or unset AWS_ENDPOINT_URL_DYNAMODB`);
  });
  return tables;
}

export interface LocalQueue extends Queues {
  url: string;
  sqs: SQSClient;
}

export async function provideQueue(name: string, plan: QueuePlan, onStop: OnStop): Promise<LocalQueue> {
  const { url, stop } = await startSqs();
  onStop(stop);
  const sqs = localSqs(url);
  return { url, sqs, ...(await createQueues(sqs, name, plan)) };
}

/** Returns its URL. */
export async function provideRedis(onStop: OnStop): Promise<string> {
  const given = process.env.REDIS_URL;
  if (given) {
    const client = await connectRedis(given).catch((error: Error) => {
      throw new Error(`${error.message}: start it, or unset REDIS_URL`);
    });
    client.disconnect();
    return given;
  }
  const server = await startRedis();
  onStop(server.stop);
  return server.url;
}
