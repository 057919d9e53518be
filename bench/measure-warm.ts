// A warm instance of one tool. It measures a round of batches for each message from its parent.
import { setTimeout as sleep } from "node:timers/promises";
import { DynamoDBClient } from "@aws-sdk/client-dynamodb";
import type { SQSRecord } from "aws-lambda";
import { lambdaContext, sqsRecord } from "onceward/testing";
import { createClient, type RedisClientType } from "redis";
import type { Handler, Round, Sample, Setup } from "./protocol.js";

const { createHandler } = await (process.argv[2] === "onceward"
  ? import("./workers/onceward.js")
  : import("./workers/powertools.js"));
const counts = { requests: 0, writeUnits: 0, readUnits: 0, runs: 0 };
const handlers = new Map<string, Handler>();

// Every item here is under 1 KB, so a write is one unit, refused or not, and so is a consistent read.
const { send } = DynamoDBClient.prototype;
Object(DynamoDBClient.prototype).send = function (this: DynamoDBClient, ...args: unknown[]): unknown {
  const { Statements, RequestItems, ConsistentRead } = Object(args[0]).input;
  counts.requests++;
  if (ConsistentRead) counts.readUnits++;
  else if (RequestItems) counts.readUnits += Object(Object.values(RequestItems)[0]).Keys.length;
  else counts.writeUnits += Statements?.length ?? 1;
  return Reflect.apply(send, this, args);
};

async function countingRedis(url: string): Promise<RedisClientType> {
  const client: RedisClientType = createClient({ url });
  await client.connect();
  for (const name of ["get", "set", "del", "eval", "evalSha"] as const) {
    const method = client[name];
    Object(client)[name] = (...args: unknown[]): unknown => {
      counts.requests++;
      return Reflect.apply(method, client, args);
    };
  }
  return client;
}

async function handlerFor({ url, store, groups, handlerMs, logs }: Round): Promise<Handler> {
  const name = JSON.stringify([url, groups, handlerMs, logs]);
  const work: Setup["work"] = async () => {
    counts.runs++;
    if (handlerMs > 0) await sleep(handlerMs);
  };
  // A client reads this at its first request.
  process.env.AWS_ENDPOINT_URL_DYNAMODB = url;
  const handler =
    handlers.get(name) ??
    createHandler({
      redis: store === "redis" ? await countingRedis(url) : undefined,
      fifo: groups > 0,
      logs,
      work,
    });
  handlers.set(name, handler);
  return handler;
}

async function measure(round: Round): Promise<Sample> {
  const { batches, batchSize, groups, duplicatePercent } = round;
  const handler = await handlerFor(round);
  const invoke = async (Records: SQSRecord[]): Promise<void> => {
    const { batchItemFailures } = await handler({ Records }, lambdaContext({ timeoutMs: 300_000 }));
    if (batchItemFailures.length > 0) throw new Error(`${batchItemFailures.length} records failed`);
  };
  const records = Array.from({ length: batches * batchSize }, (_, n) =>
    sqsRecord({ id: n, amount: 1250, currency: "EUR" }, { group: groups > 0 ? `g${n % groups}` : undefined }),
  );
  // Duplicates are records that an earlier invocation completed, spread evenly.
  const duplicates = records.filter((_record, n) => (n * duplicatePercent) % 100 < duplicatePercent);
  for (let at = 0; at < duplicates.length; at += batchSize)
    await invoke(duplicates.slice(at, at + batchSize));

  Object.assign(counts, { requests: 0, writeUnits: 0, readUnits: 0, runs: 0 });
  const [cpuBefore, startMs] = [process.cpuUsage(), performance.now()];
  for (let at = 0; at < records.length; at += batchSize) await invoke(records.slice(at, at + batchSize));
  const [wallMs, cpu] = [performance.now() - startMs, process.cpuUsage(cpuBefore)];
  if (counts.runs !== records.length - duplicates.length)
    throw new Error(`the handler ran ${counts.runs} times`);
  return {
    requests: counts.requests / batches,
    cpuMs: (cpu.user + cpu.system) / 1000 / batches,
    wallMs: wallMs / batches,
    writeUnits: counts.writeUnits / batches,
    readUnits: counts.readUnits / batches,
  };
}

process.on("message", async (round: Round) => process.send?.(await measure(round)));
process.on("disconnect", () => process.exit());
