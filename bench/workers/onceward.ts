import { Logger } from "@aws-lambda-powertools/logger";
import { createWorker } from "onceward";
import { dynamoStore } from "onceward/dynamodb";
import { redisStore } from "onceward/redis";
import type { Handler, Setup } from "../protocol.js";

/** Every option is the default, metrics included, but for the log level. */
export function createHandler({ redis, logs, work }: Setup): Handler {
  const store = redis ? redisStore({ client: redis }) : dynamoStore({ tableName: "onceward" });
  return createWorker<unknown, never>({
    name: "bench",
    store,
    logger: new Logger({ logLevel: logs ? "INFO" : "WARN" }),
    handle: work,
  });
}
