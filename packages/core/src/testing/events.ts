import { createHash, randomUUID } from "node:crypto";
import type { APIGatewayProxyEventV2, Context, SQSEvent, SQSMessageAttributes, SQSRecord } from "aws-lambda";
import { stringifyJson } from "../events/json.js";

export interface RecordOptions {
  messageId?: string;
  /** Puts the record on a FIFO queue, in this group. */
  group?: string;
  receiveCount?: number;
  messageAttributes?: SQSMessageAttributes;
}

function bodyText(body: unknown): string {
  return typeof body === "string" ? body : (stringifyJson(body) ?? "");
}

/** A string is used as the body unchanged. The record has no receipt handle, so a worker makes no SQS call for it. */
export function sqsRecord(body: unknown, options: RecordOptions = {}): SQSRecord {
  const { messageId = randomUUID(), group, receiveCount = 1, messageAttributes = {} } = options;
  const text = bodyText(body);
  const nowMs = String(Date.now());
  return {
    messageId,
    receiptHandle: "",
    body: text,
    attributes: {
      ApproximateReceiveCount: String(receiveCount),
      SentTimestamp: nowMs,
      ApproximateFirstReceiveTimestamp: nowMs,
      SenderId: "000000000000",
      ...(group === undefined ? {} : { MessageGroupId: group, MessageDeduplicationId: messageId }),
    },
    messageAttributes,
    md5OfBody: createHash("md5").update(text).digest("hex"),
    eventSource: "aws:sqs",
    eventSourceARN: `arn:aws:sqs:us-east-1:000000000000:events${group === undefined ? "" : ".fifo"}`,
    awsRegion: "us-east-1",
  };
}

/** Takes bodies, records made by `sqsRecord`, or a mix. */
export function sqsEvent(items: readonly unknown[]): SQSEvent {
  const isRecord = (item: unknown): item is SQSRecord => Object(item).eventSource === "aws:sqs";
  return { Records: items.map((item) => (isRecord(item) ? item : sqsRecord(item))) };
}

/** Its time runs down from now. */
export function lambdaContext({ timeoutMs = 30_000 }: { timeoutMs?: number } = {}): Context {
  const endMs = Date.now() + timeoutMs;
  const unused = (): void => {};
  return {
    getRemainingTimeInMillis: () => Math.max(0, endMs - Date.now()),
    awsRequestId: randomUUID(),
    functionName: "test",
    functionVersion: "$LATEST",
    invokedFunctionArn: "arn:aws:lambda:us-east-1:000000000000:function:test",
    memoryLimitInMB: "1024",
    logGroupName: "/aws/lambda/test",
    logStreamName: "test",
    callbackWaitsForEmptyEventLoop: false,
    done: unused,
    fail: unused,
    succeed: unused,
  };
}

export interface HttpEventOptions {
  /** Default POST. */
  method?: string;
  /** May end in a query string. */
  path?: string;
  headers?: Record<string, string>;
  /** Bytes arrive in base64, a string unchanged, and anything else as JSON. */
  body?: unknown;
}

/** An HTTP API or Function URL event, payload 2.0. */
export function httpEvent({
  method = "POST",
  path = "/",
  headers = {},
  body,
}: HttpEventOptions = {}): APIGatewayProxyEventV2 {
  const [rawPath = "/", ...query] = path.split("?");
  const rawQueryString = query.join("?");
  const isBase64Encoded = body instanceof Uint8Array;
  const isJson = body !== undefined && typeof body !== "string" && !isBase64Encoded;
  const { cookie, ...others } = Object.fromEntries(
    Object.entries(headers).map(([name, value]) => [name.toLowerCase(), value]),
  );
  return {
    version: "2.0",
    routeKey: "$default",
    rawPath,
    rawQueryString,
    queryStringParameters: rawQueryString
      ? Object.fromEntries(new URLSearchParams(rawQueryString))
      : undefined,
    cookies: cookie?.split(/;\s*/),
    headers: { ...(isJson ? { "content-type": "application/json" } : {}), ...others },
    body: isBase64Encoded ? Buffer.from(body).toString("base64") : bodyText(body) || undefined,
    isBase64Encoded,
    requestContext: {
      accountId: "000000000000",
      apiId: "test",
      domainName: others.host ?? "localhost",
      domainPrefix: "test",
      http: {
        method,
        path: rawPath,
        protocol: "HTTP/1.1",
        sourceIp: "127.0.0.1",
        userAgent: others["user-agent"] ?? "",
      },
      requestId: randomUUID(),
      routeKey: "$default",
      stage: "$default",
      time: new Date().toISOString(),
      timeEpoch: Date.now(),
    },
  };
}
