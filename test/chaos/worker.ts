// One worker process of a chaos run: the library behind the local stack's poller.
import { appendFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { SQSClient } from "@aws-sdk/client-sqs";
import { createWorker } from "onceward";
import { dynamoStore } from "onceward/dynamodb";
import { lambdaContext } from "onceward/testing";
import { poll } from "../../packages/cli/src/local/poller.js";

const { queues, effectsFile, timeoutMs } = JSON.parse(process.argv[2]);
process.on("disconnect", () => process.exit());

const add = (id) => ({
  Update: {
    TableName: "effects",
    Key: { id },
    UpdateExpression: "ADD n :one",
    ExpressionAttributeValues: { ":one": 1 },
  },
});

async function handle({ id, kind, shared }, ctx) {
  await sleep(Math.random() * 20);
  if (Math.random() < 0.02) throw new Error("a passing fault");
  if (kind === "plain") appendFileSync(effectsFile, `${id}\n`);
  else ctx.transact(add(id));
  if (shared) ctx.transact(add(shared));
}

const [claiming, atomic] = [false, true].map((isAtomic) =>
  createWorker({
    name: "chaos",
    key: "id",
    store: dynamoStore({ tableName: "records" }),
    deadLetterQueueUrl: queues.deadLetterQueueUrl,
    maxAttempts: 100,
    backoff: { baseSeconds: 1, maxSeconds: 2 },
    atomic: isAtomic,
    handle,
  }),
);

async function invoke({ Records }) {
  const context = lambdaContext({ timeoutMs });
  const isAtomic = (record) => JSON.parse(record.body).kind === "atomic";
  const responses = await Promise.all([
    claiming({ Records: Records.filter((record) => !isAtomic(record)) }, context),
    atomic({ Records: Records.filter(isAtomic) }, context),
  ]);
  return { batchItemFailures: responses.flatMap((response) => response.batchItemFailures) };
}

const { signal } = new AbortController();
await poll({ sqs: new SQSClient(), ...queues, batchSize: 50, invoke, onProblem() {}, signal });
