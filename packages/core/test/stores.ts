import { dynamoStore } from "onceward/dynamodb";
import { redisStore } from "onceward/redis";
import { memoryStore } from "onceward/testing";
import { afterAll } from "vitest";
import { documents, newTable, servers } from "../../../test/support/aws.js";
import { connectRedisClients } from "./redis-clients.js";

const tableName = await newTable();
export const redis = await connectRedisClients(servers.redis);
afterAll(redis.stop);

/** `[label, store]` for each store and client, for `describe.each`. */
export const everyStore = Object.entries({
  memory: memoryStore(),
  DynamoDB: dynamoStore({ tableName }),
  "DynamoDB, unbatched, with a document client": dynamoStore({ tableName, client: documents, batch: false }),
  ...Object.fromEntries(
    Object.entries(redis.clients).map(([name, client]) => [name, redisStore({ client })]),
  ),
});
