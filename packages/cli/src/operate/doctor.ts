import { DescribeTableCommand, DescribeTimeToLiveCommand } from "@aws-sdk/client-dynamodb";
import { DEFAULT_TTL_SECONDS, describeError } from "#operator";
import { optional } from "../optional.js";
import { attributesOf, findDeadLetterQueue, type QueueAttributes, redrivePolicyOf } from "./queues.js";
import { connectRedis } from "./redis.js";
import { missing, requestHandler, type Target } from "./target.js";

export interface Finding {
  check: string;
  /** `unknown` means that the check could not be made, which is no pass. */
  status: "ok" | "problem" | "unknown" | "skipped";
  detail: string;
  fix?: string;
}

interface Mapping {
  hasPartialResponses: boolean;
  timeoutSeconds: number;
  windowSeconds: number;
}

const MIN_RECEIVES = 10;
const MIN_RETENTION_SECONDS = 4 * 86_400;

function finding(check: string, isGood: boolean, detail: string, fix: string): Finding {
  return isGood ? { check, status: "ok", detail } : { check, status: "problem", detail, fix };
}

function duration(seconds: number): string {
  return seconds % 86_400 === 0 ? `${seconds / 86_400} d` : `${seconds} s`;
}

async function attempt(check: string, run: () => Promise<Finding[]>): Promise<Finding[]> {
  try {
    return await run();
  } catch (error) {
    const fix = "check the name, the region and your permission to describe it";
    return [{ check, status: "unknown", detail: describeError(error), fix }];
  }
}

function skipped(check: string, flag: string): Finding {
  return { check, status: "skipped", detail: `give ${flag} to check it` };
}

export async function examine(target: Target, ttlSeconds = target.ttlSeconds): Promise<Finding[]> {
  const { tableName, queueUrl, redisUrl } = target;
  if (!tableName && !queueUrl && !redisUrl)
    throw missing(target, "target", "--queue-url, --table or --redis-url");
  const groups = await Promise.all([
    tableName ? attempt("table", () => examineTable(target, tableName)) : [],
    tableName || redisUrl ? [] : skipped("store", "--table or --redis-url"),
    queueUrl
      ? attempt("queue", () => examineQueue(target, queueUrl, ttlSeconds))
      : skipped("queue", "--queue-url"),
    redisUrl ? attempt("redis-eviction", () => examineRedis(redisUrl)) : [],
  ]);
  return groups.flat();
}

async function examineTable({ dynamoDb }: Target, TableName: string): Promise<Finding[]> {
  const { Table: table } = await dynamoDb.send(new DescribeTableCommand({ TableName }));
  const { TimeToLiveDescription: ttl } = await dynamoDb.send(new DescribeTimeToLiveCommand({ TableName }));
  const typeOf = (name?: string): unknown =>
    table?.AttributeDefinitions?.find((attribute) => attribute.AttributeName === name)?.AttributeType;
  const key = table?.KeySchema?.map(
    ({ AttributeName }) => `${AttributeName} (${typeOf(AttributeName)})`,
  ).join(" + ");
  const ttlAttribute = ttl?.TimeToLiveStatus?.startsWith("ENABL") ? ttl.AttributeName : undefined;
  const regions = table?.Replicas?.length ?? 0;
  return [
    finding(
      "table-key",
      key === "id (S)",
      `the table's key is ${key}`,
      'use a table whose only key is the string "id"',
    ),
    finding(
      "table-ttl",
      ttlAttribute === "expiresAt",
      ttlAttribute ? `TTL is on ${ttlAttribute}` : "TTL is off, so records are never removed",
      'switch TTL on for the attribute "expiresAt"',
    ),
    finding(
      "table-regions",
      regions === 0,
      regions === 0
        ? "the table is in one region"
        : "it is a global table, so two regions can both win one claim",
      "keep records in a table of one region, or send each key to one region only",
    ),
  ];
}

async function examineQueue(target: Target, queueUrl: string, knownTtlSeconds?: number): Promise<Finding[]> {
  const ttlSeconds = knownTtlSeconds ?? DEFAULT_TTL_SECONDS;
  const assumed = knownTtlSeconds ? "" : " (assumed: see --ttl-seconds)";
  const queue = await attributesOf(target, queueUrl);
  const policy = redrivePolicyOf(queue);
  const retention = Number(queue.MessageRetentionPeriod);
  const findings = [
    finding(
      "dead-letter-queue",
      policy !== undefined,
      policy
        ? `the redrive policy sends to ${policy.arn}`
        : "there is no redrive policy, so a failing message expires",
      "give the queue a redrive policy with a dead-letter queue",
    ),
    finding(
      "retention",
      retention >= MIN_RETENTION_SECONDS,
      `the queue keeps a message for ${duration(retention)}`,
      `raise MessageRetentionPeriod to ${duration(MIN_RETENTION_SECONDS)} or more, to outlast a long weekend's outage`,
    ),
  ];
  if (policy) {
    const fix = `raise it to ${MIN_RECEIVES} or more, and above maxAttempts: waiting for a lease uses up receives`;
    findings.push(
      finding(
        "max-receive-count",
        policy.maxReceiveCount >= MIN_RECEIVES,
        `maxReceiveCount is ${policy.maxReceiveCount}`,
        fix,
      ),
    );
  }
  let longest = retention;
  const deadLetterQueueUrl = await findDeadLetterQueue(target);
  if (deadLetterQueueUrl) {
    const kept = Number((await attributesOf(target, deadLetterQueueUrl)).MessageRetentionPeriod);
    // A FIFO message's age starts again in the dead-letter queue.
    longest = queue.FifoQueue === "true" ? retention + kept : Math.max(retention, kept);
    const fix = "keep dead letters for 14 d, and messages in the queue for less";
    findings.push(
      finding("dead-letter-retention", kept > retention, `dead letters are kept for ${duration(kept)}`, fix),
    );
  }
  findings.push(
    finding(
      "record-lifetime",
      ttlSeconds >= longest,
      `a record lasts ${duration(ttlSeconds)}${assumed}, and a message up to ${duration(longest)}`,
      `set the worker's ttlSeconds to ${longest} or more, or a late copy runs again`,
    ),
  );
  return [...findings, ...(await attempt("mapping", () => examineMappings(target, queue)))];
}

async function examineMappings(target: Target, queue: QueueAttributes): Promise<Finding[]> {
  const visibility = Number(queue.VisibilityTimeout);
  const mappings = await mappingsOf(target, String(queue.QueueArn));
  const visibilityFinding = (needed: number, why: string): Finding =>
    finding(
      "visibility",
      visibility >= needed,
      `the visibility timeout is ${visibility} s`,
      `raise it to ${needed} s: ${why}`,
    );
  if (!mappings) {
    const detail = "the queue is an emulator's, and AWS_ENDPOINT_URL_LAMBDA is not set";
    return [
      { check: "mapping", status: "skipped", detail },
      visibilityFinding(18, "six times Lambda's default timeout"),
    ];
  }
  if (mappings.length === 0) {
    return [
      finding("mapping", false, "no enabled Lambda mapping reads the queue", "subscribe the worker to it"),
    ];
  }
  return mappings.flatMap(({ hasPartialResponses, timeoutSeconds, windowSeconds }) => [
    finding(
      "partial-responses",
      hasPartialResponses,
      hasPartialResponses
        ? "the mapping reads batchItemFailures"
        : "the mapping deletes failed messages with the rest",
      "add ReportBatchItemFailures to the mapping's FunctionResponseTypes",
    ),
    visibilityFinding(
      6 * timeoutSeconds + windowSeconds,
      "six times the function's timeout, plus the batch window",
    ),
  ]);
}

/** Nothing when there is no Lambda service to ask. */
async function mappingsOf(
  { local, region, queueUrl }: Target,
  EventSourceArn: string,
): Promise<Mapping[] | undefined> {
  if (local) {
    return [
      {
        hasPartialResponses: true,
        timeoutSeconds: local.workerTimeoutSeconds,
        windowSeconds: local.batchWindowSeconds,
      },
    ];
  }
  if (!queueUrl?.includes(".amazonaws.") && !process.env.AWS_ENDPOINT_URL_LAMBDA) return undefined;
  const sdk = await optional("@aws-sdk/client-lambda", () => import("@aws-sdk/client-lambda"));
  const client = new sdk.LambdaClient({ region, requestHandler });
  const mappings: Mapping[] = [];
  for await (const page of sdk.paginateListEventSourceMappings({ client }, { EventSourceArn })) {
    for (const mapping of page.EventSourceMappings ?? []) {
      if (mapping.State?.startsWith("Disabl")) continue;
      const { Timeout = 3 } = await client.send(
        new sdk.GetFunctionConfigurationCommand({ FunctionName: mapping.FunctionArn }),
      );
      mappings.push({
        hasPartialResponses: mapping.FunctionResponseTypes?.includes("ReportBatchItemFailures") ?? false,
        timeoutSeconds: Timeout,
        windowSeconds: mapping.MaximumBatchingWindowInSeconds ?? 0,
      });
    }
  }
  return mappings;
}

async function examineRedis(url: string): Promise<Finding[]> {
  const client = await connectRedis(url);
  // INFO rather than CONFIG, which managed services switch off.
  const policy = /maxmemory_policy:(\S+)/.exec(
    await client.info("memory").finally(() => client.disconnect()),
  )?.[1];
  if (!policy) throw new Error("the server does not report its eviction policy");
  const fix = "set maxmemory-policy to noeviction: an evicted record lets its event run again";
  return [finding("redis-eviction", policy === "noeviction", `maxmemory-policy is ${policy}`, fix)];
}
