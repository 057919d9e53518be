// Serves the handlers that deploy, behind stand-ins for API Gateway and for Lambda's queue poller.
import { randomBytes } from "node:crypto";
import { createServer } from "node:http";
import { lambdaContext } from "onceward/testing";
import { localAwsVariables, useLocalVariables } from "../../../../cli/src/local/aws.js";
import { gateway } from "../../../../cli/src/local/gateway.js";
import { listen } from "../../../../cli/src/local/listen.js";
import { poll } from "../../../../cli/src/local/poller.js";
import { warn } from "../../../../cli/src/terminal.js";
import { API_TIMEOUT_SECONDS, queuePlan } from "../../../../service/src/queue-plan.js";
import { settings } from "../../../../service/src/settings.js";
import { catalog, type ExampleName, type Needs } from "../catalog.js";
import type { Environment } from "../environment.js";
import { type OnStop, provideQueue, provideRedis, provideTables } from "./stores.js";

type Invoke = (event: unknown) => Promise<unknown>;

/** The endpoint of a service that the example does not use, so that no client can fall back on AWS. */
const NOWHERE = "http://onceward.invalid";

async function load(name: ExampleName, file: string, timeoutSeconds: number): Promise<Invoke> {
  const { handler } = await import(`../../../${name}/src/${file}.js`);
  return (event) => handler(event, lambdaContext({ timeoutMs: timeoutSeconds * 1000 }));
}

export async function launch(
  name: ExampleName,
  port: number,
  onStop: OnStop,
): Promise<{ url: string; apiKey: string }> {
  // Listening comes first, so that a busy port is reported before the slow start of Java.
  const server = createServer(gateway(async (event) => (await api)(event)));
  const url = await listen(server, port, "stop what is using it, or set PORT to another");
  const apiKey = process.env.ONCEWARD_API_KEY || randomBytes(16).toString("hex");
  const api = startFunctions(name, url, apiKey, onStop);
  await api;
  return { url, apiKey };
}

async function startFunctions(
  name: ExampleName,
  url: string,
  apiKey: string,
  onStop: OnStop,
): Promise<Invoke> {
  const needs: Needs = catalog[name];
  const plan = queuePlan({ ...settings, fifo: false });
  const tables = needs.tableKeys && (await provideTables(name, needs.tableKeys, onStop));
  const queue = needs.queue && (await provideQueue(name, plan, onStop));
  const environment = {
    EXAMPLE_ORIGIN: url,
    ...(tables && { EXAMPLE_TABLE: tables.table, EXAMPLE_RECORD_TABLE: tables.recordTable }),
    ...(queue && { EXAMPLE_QUEUE_URL: queue.queueUrl, EXAMPLE_DLQ_URL: queue.deadLetterQueueUrl }),
  } satisfies Environment;
  useLocalVariables(process.env, {
    ...localAwsVariables(tables?.url ?? NOWHERE, queue?.url ?? NOWHERE),
    ...environment,
    ...(needs.redis && { REDIS_URL: await provideRedis(onStop) }),
    ONCEWARD_API_KEY: apiKey,
    POWERTOOLS_METRICS_DISABLED: "true",
  });

  // The handlers read their settings as they load, so they are imported last.
  if (queue) {
    const invoke = await load(name, "worker", plan.workerTimeoutSeconds);
    const polling = new AbortController();
    onStop(() => polling.abort());
    void poll({ ...queue, batchSize: plan.batchSize, invoke, onProblem: warn, signal: polling.signal });
  }
  return load(name, "api", API_TIMEOUT_SECONDS);
}
