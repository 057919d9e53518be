// Works out what a command acts on: named flags, else the stage of `sst shell`, else the local stack.
import { statSync } from "node:fs";
import { pathToFileURL } from "node:url";
import { DynamoDBClient } from "@aws-sdk/client-dynamodb";
import { SQSClient } from "@aws-sdk/client-sqs";
import type { ProducerOptions, Store } from "onceward";
import { dynamoStore } from "onceward/dynamodb";
import { redisStore } from "onceward/redis";
import { isPaths, regionOf } from "#operator";
import { RECORD_TTL_SECONDS } from "../../../service/src/queue-plan.js";
import { streamEventSchema } from "../../../service/src/schema.js";
import { settings } from "../../../service/src/settings.js";
import { useLocalVariables } from "../local/aws.js";
import { warnIfServiceChanged } from "../local/service-files.js";
import { findState, type LocalState } from "../local/state.js";
import { apiFactsOf, descriptionOf } from "../local/worker-facts.js";
import { connectRedis } from "./redis.js";

export interface TargetFlags {
  queueUrl?: string;
  dlqUrl?: string;
  table?: string;
  redisUrl?: string;
  name?: string;
  key?: string;
  group?: string;
  region?: string;
}

interface Place {
  kind: "local" | "stage" | "flags" | "none";
  label: string;
  queueUrl?: string;
  deadLetterQueueUrl?: string;
  tableName?: string;
  apiUrl?: string;
  apiKey?: string;
  /** The worker's name, which is the namespace of its keys. */
  name?: string;
  ttlSeconds?: number;
  events: Omit<ProducerOptions<unknown>, "queueUrl" | "sqs">;
  store?: Store;
  local?: LocalState;
}

export interface Target extends Place {
  redisUrl?: string;
  /** Undefined leaves it to the SDK. */
  region?: string;
  sqs: SQSClient;
  dynamoDb: DynamoDBClient;
}

const serviceEvents = { key: settings.key, schema: streamEventSchema, group: settings.group };

/** The SDK has no timeout of its own, and a command must not hang. */
export const requestHandler = {
  connectionTimeout: 5000,
  requestTimeout: 15_000,
  throwOnRequestTimeout: true,
};

export async function resolveTarget(flags: TargetFlags, state?: LocalState): Promise<Target> {
  for (const flag of ["key", "group"] as const) {
    if (flags[flag] && !isPaths(flags[flag]))
      throw new Error(`--${flag} must be paths such as order.id+type`);
  }
  const place = state ? await localPlace(state) : await findPlace(flags);
  const region = flags.region ?? regionOf(place.queueUrl ?? place.deadLetterQueueUrl);
  const useQueueUrlAsEndpoint = !process.env.AWS_ENDPOINT_URL_SQS && !process.env.AWS_ENDPOINT_URL;
  // Another key means other events, which the known schema would refuse.
  const events = flags.key && flags.key !== place.events.key ? { key: flags.key } : place.events;
  return {
    ...place,
    name: flags.name ?? place.name,
    events: flags.group ? { ...events, group: flags.group } : events,
    redisUrl: flags.redisUrl,
    region,
    sqs: new SQSClient({ region, requestHandler, useQueueUrlAsEndpoint }),
    dynamoDb: new DynamoDBClient({ region, requestHandler }),
  };
}

async function findPlace(flags: TargetFlags): Promise<Place> {
  const { queueUrl, dlqUrl: deadLetterQueueUrl, table: tableName } = flags;
  const label = queueUrl ?? deadLetterQueueUrl ?? tableName ?? (flags.redisUrl && "Redis");
  // Never mixed with a stack that happens to be running: a local dead letter must not land in a real queue.
  if (label) return { kind: "flags", label, queueUrl, deadLetterQueueUrl, tableName, events: {} };
  const stage = linked("Onceward");
  const state = stage ? undefined : findState();
  if (state) return localPlace(state);
  if (!flags.key) warnIfServiceChanged();
  if (stage) {
    return {
      kind: "stage",
      label: `stage ${linked("App")?.stage ?? "of sst shell"}`,
      queueUrl: stage.queueUrl,
      deadLetterQueueUrl: stage.deadLetterQueueUrl,
      tableName: stage.tableName,
      apiUrl: stage.url,
      apiKey: linked("ApiKey")?.value,
      name: stage.name,
      ttlSeconds: Number(stage.ttlSeconds) || RECORD_TTL_SECONDS,
      events: { ...serviceEvents, key: stage.key, group: stage.group },
    };
  }
  return { kind: "none", label: "nothing", name: settings.name, events: serviceEvents };
}

function linked(name: string): Record<string, string | undefined> | undefined {
  const own = process.env[`SST_RESOURCE_${name}`];
  return own ? JSON.parse(own) : JSON.parse(process.env.SST_RESOURCES_JSON || "{}")[name];
}

/** Loads the running worker's bundle, so that keys, schema and store are the worker's own. */
async function localPlace(local: LocalState): Promise<Place> {
  const { variables, workerBundle } = local;
  useLocalVariables(process.env, variables);
  const worker = await importQuietly(`${pathToFileURL(workerBundle)}?${statSync(workerBundle).mtimeMs}`);
  const { name, store, events } = apiFactsOf(worker);
  return {
    kind: "local",
    label: "the local stack",
    queueUrl: variables.ONCEWARD_QUEUE_URL,
    deadLetterQueueUrl: variables.ONCEWARD_DLQ_URL,
    tableName: variables.ONCEWARD_TABLE,
    apiUrl: local.url,
    apiKey: local.apiKey,
    name,
    store,
    ttlSeconds: descriptionOf(worker).ttlSeconds,
    events: local.isUserWorker ? events : { ...events, group: settings.group },
    local,
  };
}

/** What a worker prints as it loads must not end up in `--json` output. */
async function importQuietly(url: string): Promise<object> {
  const { write } = process.stdout;
  process.stdout.write = () => true;
  try {
    return await import(url);
  } finally {
    process.stdout.write = write;
  }
}

export function missing(target: Target, what: string, flag: string): Error {
  if (target.kind !== "none") return new Error(`no ${what} is known: give ${flag}`);
  return new Error(
    `no ${what} is known: start \`onceward dev\` in this folder, run under \`sst shell\`, or give ${flag}`,
  );
}

export function queueUrlOf(target: Target): string {
  if (!target.queueUrl) throw missing(target, "queue", "--queue-url");
  return target.queueUrl;
}

export async function storeOf(target: Target): Promise<Store> {
  if (target.store) return target.store;
  if (target.redisUrl) target.store = redisStore({ client: await connectRedis(target.redisUrl) });
  else if (target.tableName)
    target.store = dynamoStore({ tableName: target.tableName, client: target.dynamoDb });
  else throw missing(target, "record table", "--table");
  return target.store;
}
