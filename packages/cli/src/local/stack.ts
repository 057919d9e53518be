import { randomBytes } from "node:crypto";
import { existsSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { resolve } from "node:path";
import type { Outcome } from "onceward";
import { describeError } from "#operator";
import type { Environment } from "../../../service/src/environment.js";
import { API_TIMEOUT_SECONDS, queuePlan } from "../../../service/src/queue-plan.js";
import type { Settings } from "../../../service/src/settings.js";
import { localAwsVariables, localDynamoDb, localSqs, useLocalVariables } from "./aws.js";
import { watchBundles } from "./bundle.js";
import { createTable, startDynamoDb } from "./dynamodb.js";
import { gateway } from "./gateway.js";
import { listen } from "./listen.js";
import { LocalFunction } from "./local-function.js";
import { poll } from "./poller.js";
import { createQueues, startSqs } from "./sqs.js";
import { createWorkFolder, type LocalState, publishState } from "./state.js";

export interface StackOptions {
  port: number;
  settings: Settings;
  /** A user's own worker, in place of the service's. */
  workerFile?: string;
  onOutcome(outcome: Outcome): void;
  /** A line that a function printed. */
  onOutput(line: string): void;
  onProblem(message: string): void;
  onReload(): void;
}

export interface Stack {
  state: LocalState;
  stop(): Promise<void>;
}

/**
 * A second worker joins only when the first has been busy this long. Two that always raced would split
 * quick duplicates between them, and the loser's copy would wait out a whole lease.
 */
const SCALE_UP_MS = 2000;
const RECORD_TABLE = "onceward-records";
const STREAM_TABLE = "onceward-streams";

type Defer = (cleanUp: () => unknown) => void;

/** Starts everything, or stops what it had started and rejects. */
export async function startStack(options: StackOptions): Promise<Stack> {
  const cleanUps: (() => unknown)[] = [];
  const stop = async (): Promise<void> => {
    for (let cleanUp = cleanUps.pop(); cleanUp; cleanUp = cleanUps.pop()) await cleanUp();
  };
  try {
    return { state: await start(options, (cleanUp) => cleanUps.push(cleanUp)), stop };
  } catch (error) {
    await stop();
    throw error;
  }
}

async function start(options: StackOptions, defer: Defer): Promise<LocalState> {
  const plan = queuePlan(options.settings);
  const userWorker = options.workerFile && resolve(options.workerFile);
  if (userWorker && !existsSync(userWorker))
    throw new Error(`--worker: there is no file ${options.workerFile}`);

  // The port comes first, so that a busy one fails at once. Requests wait until the API is up.
  let openApi: (api: LocalFunction) => void = () => {};
  const apiIsOpen = new Promise<LocalFunction>((open) => {
    openApi = open;
  });
  const server = createServer(gateway(async (event) => (await apiIsOpen).invoke(event)));
  const url = await listen(server, options.port, "stop what is using it, or set PORT to another");
  defer(() => server.close().closeAllConnections());

  const folder = createWorkFolder(".");
  defer(() => rmSync(folder, { recursive: true, force: true }));
  // Until the functions exist there is nothing to reload: they start from the latest build.
  let reload = (): void => {};
  const [bundles, dynamoDbUrl, sqsServer] = await allOrFirstError([
    watchBundles(folder, userWorker, (problem) => {
      if (problem) options.onProblem(`${problem}; the last good build keeps running`);
      else reload();
    }).then(stopLater(defer)),
    startTables(defer),
    startSqs().then(stopLater(defer)),
  ]);

  const sqs = localSqs(sqsServer.url);
  const queues = await createQueues(sqs, "events", plan);
  const environment: Environment = {
    ONCEWARD_QUEUE_URL: queues.queueUrl,
    ONCEWARD_DLQ_URL: queues.deadLetterQueueUrl,
    ONCEWARD_TABLE: RECORD_TABLE,
    ONCEWARD_STREAM_TABLE: STREAM_TABLE,
  };
  const variables = { ...localAwsVariables(dynamoDbUrl, sqsServer.url), ...environment };
  const apiKey = process.env.ONCEWARD_API_KEY || randomBytes(16).toString("hex");
  const env = useLocalVariables(
    { ...process.env, ONCEWARD_API_KEY: apiKey, POWERTOOLS_METRICS_DISABLED: "true" },
    variables,
  );

  const createFunction = (label: string, file: string, timeoutSeconds: number): LocalFunction => {
    const created = new LocalFunction({ ...options, label, file, env, timeoutSeconds });
    defer(() => created.stop());
    return created;
  };
  const api = createFunction("API", bundles.apiFile, API_TIMEOUT_SECONDS);
  const createWorker = (): LocalFunction =>
    createFunction("worker", bundles.workerFile, plan.workerTimeoutSeconds);
  const [first, second] = [createWorker(), createWorker()];
  reload = () => {
    for (const localFunction of [api, first, second]) localFunction.reload();
    first.warm().then(options.onReload, (error) => options.onProblem(describeError(error)));
  };
  await allOrFirstError([first.warm(), api.warm()]);
  openApi(api);

  // As soon as its leases are over: nobody at a desk wants to wait out the visibility timeout.
  const returnSeconds = plan.workerTimeoutSeconds + 2;
  const polling = new AbortController();
  defer(() => polling.abort());
  const mapping = {
    sqs,
    ...queues,
    batchSize: plan.batchSize,
    returnSeconds,
    onProblem: options.onProblem,
    signal: polling.signal,
  };
  let busySinceMs = Infinity;
  const invokeFirst = (event: unknown): Promise<unknown> => {
    busySinceMs = Date.now();
    return first.invoke(event).finally(() => {
      busySinceMs = Infinity;
    });
  };
  void poll({ ...mapping, invoke: invokeFirst });
  void poll({
    ...mapping,
    invoke: (event) => second.invoke(event),
    isPaused: () => Date.now() - busySinceMs < SCALE_UP_MS,
  });

  const state: LocalState = {
    pid: process.pid,
    url,
    apiKey,
    variables,
    workerBundle: bundles.workerFile,
    isUserWorker: Boolean(userWorker),
    workerTimeoutSeconds: plan.workerTimeoutSeconds,
    batchWindowSeconds: plan.batchWindowSeconds,
  };
  defer(publishState(".", state, options.onProblem));
  return state;
}

async function startTables(defer: Defer): Promise<string> {
  const given = process.env.AWS_ENDPOINT_URL_DYNAMODB;
  const url = given || (await startDynamoDb().then(stopLater(defer))).url;
  const client = localDynamoDb(url);
  try {
    await createTable(client, RECORD_TABLE, ["id"], "expiresAt");
    await createTable(client, STREAM_TABLE, ["streamId", "entry"]);
    return url;
  } catch (error) {
    if (!given) throw error;
    throw new Error(
      `no DynamoDB at ${url} (${describeError(error)}): start it, or unset AWS_ENDPOINT_URL_DYNAMODB`,
    );
  } finally {
    client.destroy();
  }
}

function stopLater(defer: Defer): <T extends { stop(): unknown }>(started: T) => T {
  return (started) => {
    defer(() => started.stop());
    return started;
  };
}

/** Waits for all of them even when one fails, so that nothing is still starting while the rest is stopped. */
async function allOrFirstError<const T extends readonly unknown[]>(
  starts: T,
): Promise<{ -readonly [K in keyof T]: Awaited<T[K]> }> {
  const failure = (await Promise.allSettled(starts)).find((result) => result.status === "rejected");
  if (failure) throw failure.reason;
  return Promise.all(starts);
}
