import { startDynamoDb, startRedis, startSqs } from "./servers.js";

export default async function setup(project) {
  const needsRedis = project.config.mode === "test";
  const [dynamoDb, sqs, redis] = await Promise.all([
    startDynamoDb(),
    startSqs(),
    needsRedis && !process.env.REDIS_URL ? startRedis() : undefined,
  ]);
  project.provide("servers", {
    dynamoDb: dynamoDb.url,
    sqs: sqs.url,
    redis: redis?.url ?? process.env.REDIS_URL,
  });
  return () => Promise.all([dynamoDb.stop(), sqs.stop(), redis?.stop()]);
}
