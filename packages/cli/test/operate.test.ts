import { once } from "node:events";
import { createServer, request } from "node:http";
import { SetQueueAttributesCommand } from "@aws-sdk/client-sqs";
import { Redis } from "ioredis";
import { createWorker, PermanentError } from "onceward";
import { dynamoStore } from "onceward/dynamodb";
import { redisStore } from "onceward/redis";
import { sqsEvent } from "onceward/testing";
import { describe, expect, onTestFinished, test } from "vitest";
import {
  depth,
  newQueues,
  newTable,
  receiveAll,
  sendMessage,
  servers,
  sqs,
  sqsProxy,
  unique,
} from "../../../test/support/aws.js";
import { cli, cliJson, startCli } from "../../../test/support/cli.js";
import { ndjson } from "../../../test/support/orders.js";
import { awsError, first, HANG } from "../../../test/support/proxy.js";
import { listen } from "../src/local/listen.js";

async function jsonServer(answer) {
  const server = createServer((incoming, response) => response.end(JSON.stringify(answer(incoming))));
  onTestFinished(() => server.close().closeAllConnections());
  return listen(server, 0);
}

describe("send", () => {
  const input = '{"id":1}\nnot json\n\n{"other":2}\n{"id":"a\\u001b"}\n';

  test("bad lines are reported by number, the rest are sent, and the totals add up", async () => {
    const { queueUrl } = await newQueues();
    const { code, json, stderr } = await cliJson(["send", "-", "--queue-url", queueUrl, "--key", "id"], {
      input,
    });
    expect([code, stderr]).toEqual([1, 'line 2: not a JSON object\nline 4: key part "id" is absent\n']);
    expect(json).toMatchObject({ read: 4, accepted: 2, rejected: 2, errors: [{ line: 2 }, { line: 4 }] });
    expect((await depth(queueUrl)).waiting).toBe(2);
  });

  test("--dry-run prints keys with no stack running, and without it the error says what to do", async () => {
    expect((await cli(["send", "-", "--dry-run", "--key", "id"], { input })).stdout).toBe("1\na~1B\n");
    const service = await cliJson(["send", "-", "--dry-run"], {
      input: '{"stream":{"id":1,"eventType":"A"}}',
    });
    expect(service).toMatchObject({ code: 0, json: { keys: [{ line: 1, key: "1#A" }], read: 1 } });
    expect(await cliJson(["send", "-"], { input })).toMatchObject({
      code: 1,
      json: { error: expect.stringContaining("onceward dev") },
    });
    expect(await cli(["send", "-", "--dry-run"], { input: "\n" })).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("no events"),
    });
  });

  test("it stops when the queue takes nothing, and says where", async () => {
    const lines = ndjson(Array.from({ length: 1000 }, (_, id) => ({ id })));
    const { code, json } = await cliJson(["send", "-", "--queue-url", `${servers.sqs}/000000000000/absent`], {
      input: lines,
    });
    expect([code, json.accepted, json.stopped]).toEqual([
      1,
      0,
      expect.stringContaining(`nothing after line ${json.read}`),
    ]);
  });
});

test("under sst shell the stage is the target", async () => {
  const queues = await newQueues();
  const stage = {
    ...queues,
    tableName: await newTable(),
    name: "streams",
    key: "stream.id+eventType",
    group: "stream.id",
  };
  const input = '{"stream":{"id":1,"eventType":"A"}}';
  for (const env of [
    { SST_RESOURCE_Onceward: JSON.stringify(stage) },
    { SST_RESOURCES_JSON: JSON.stringify({ Onceward: stage }) },
  ]) {
    expect((await cli(["send", "-"], { env, input })).code).toBe(0);
  }
  expect((await cliJson(["status", "--queue-url", queues.queueUrl])).json).toMatchObject({
    waiting: 2,
    deadLetters: 0,
  });
});

test.each(["--table", "--redis-url"])(
  "with %s, inspect shows a lease, and forget refuses the running record",
  async (flag) => {
    const [name, tableName, client] = [unique(), await newTable(), new Redis(servers.redis)];
    onTestFinished(() => client.disconnect());
    const store = flag === "--table" ? dynamoStore({ tableName }) : redisStore({ client });
    const flags = [flag, flag === "--table" ? tableName : servers.redis, "--name", name];
    const seen = [];
    const handle = async () =>
      seen.push(await cliJson(["inspect", "a", ...flags]), await cli(["forget", "a", "--yes", ...flags]));
    await createWorker({ name, store, key: "id", handle })(sqsEvent([{ id: "a" }]));
    expect(seen).toMatchObject([
      { json: { state: "running", leaseEndsAt: expect.any(String) } },
      { code: 1, stderr: expect.stringContaining("is running") },
    ]);
    expect((await cli(["forget", "a", "--yes", ...flags])).code).toBe(0);
    expect(await cli(["inspect", "a", ...flags])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("no record"),
    });
  },
);

describe("dlq", () => {
  async function withDeadLetters(bodies, { fifo = false } = {}) {
    const queues = await newQueues({ fifo });
    for (const [n, body] of bodies.entries()) {
      const fields = fifo ? { MessageGroupId: `g${n % 2}`, MessageDeduplicationId: unique() } : {};
      await sendMessage(queues.deadLetterQueueUrl, body, fields);
    }
    return { ...queues, flags: ["--queue-url", queues.queueUrl] };
  }
  const numbered = (count) => Array.from({ length: count }, (_, id) => ({ id }));

  test("list, export and a dry run filter and limit, and leave every message available", async () => {
    const { flags, deadLetterQueueUrl, queueUrl, queueArn } = await withDeadLetters([
      ...numbered(24),
      '{\n"id":"needle"}',
    ]);
    await sendMessage(queueUrl, "not json");
    const worker = createWorker({
      name: "n",
      key: "id",
      store: dynamoStore({ tableName: "unused" }),
      deadLetterQueueUrl,
      handle() {},
    });
    await worker({ Records: await receiveAll(queueUrl, queueArn) });
    const dlq = (...args) => cliJson(["dlq", ...args, ...flags, "--key", "id"]);

    expect((await dlq("list")).json).toMatchObject({
      total: 26,
      reasons: { unknown: 25, "invalid-json": 1 },
      unseen: 0,
    });
    expect((await dlq("redrive", "--dry-run", "--reason", "unknown", "--limit", "3")).json.total).toBe(3);
    expect((await dlq("export", "--reason", "invalid-json")).json.body).toBe("not json");
    expect((await dlq("export", "--bodies", "--match", "needle")).json).toEqual({ id: "needle" });
    expect((await dlq("show", "absent")).code).toBe(1);
    expect((await cli(["dlq", "redrive", "--reason", "typo", ...flags])).stderr).toContain(
      "26 others left out",
    );
    expect(await dlq("list", "--limit", "0")).toMatchObject({
      code: 1,
      json: { error: expect.stringContaining("--limit") },
    });
    expect([await depth(deadLetterQueueUrl), (await depth(queueUrl)).waiting]).toEqual([
      { waiting: 26, hidden: 0 },
      0,
    ]);
    expect((await dlq("redrive", "--limit", "12")).json.redriven).toBe(12);
    expect([await depth(deadLetterQueueUrl), (await depth(queueUrl)).waiting]).toEqual([
      { waiting: 14, hidden: 0 },
      12,
    ]);
  });

  test("a finished message that the queue dead-lettered is not run again under its new id", async () => {
    const { queueUrl, queueArn } = await newQueues({ visibilitySeconds: 0, maxReceiveCount: 1 });
    const runs = [];
    const store = dynamoStore({ tableName: await newTable() });
    const worker = createWorker({
      name: "n",
      store,
      handle: (_event, ctx) => runs.push(ctx.record.messageAttributes.a.stringValue),
    });
    await sendMessage(queueUrl, "pay", {
      MessageAttributes: { a: { DataType: "String", StringValue: "kept" } },
    });
    const [original] = await receiveAll(queueUrl, queueArn);
    await worker({ Records: [original] });

    expect((await cliJson(["dlq", "redrive", "--queue-url", queueUrl])).json.redriven).toBe(1);
    const [redriven] = await receiveAll(queueUrl, queueArn);
    expect([redriven.messageId === original.messageId, redriven.messageAttributes.a.stringValue]).toEqual([
      false,
      "kept",
    ]);
    expect([await worker({ Records: [redriven] }), runs]).toEqual([{ batchItemFailures: [] }, ["kept"]]);
  });

  test("a FIFO redrive keeps groups and their order", async () => {
    const { flags } = await withDeadLetters(numbered(6), { fifo: true });
    const proxy = await sqsProxy();
    expect((await cliJson(["dlq", "list", ...flags])).json).toMatchObject({ total: 2, unseen: 4 });
    await cli(["dlq", "redrive", ...flags], { env: { AWS_ENDPOINT_URL_SQS: proxy.url } });
    const sent = proxy.calls
      .filter(({ action }) => action === "SendMessageBatch")
      .flatMap(({ input }) => input.Entries);
    const idsOf = (group) =>
      sent.filter((entry) => entry.MessageGroupId === group).map((entry) => JSON.parse(entry.MessageBody).id);
    expect([idsOf("g0"), idsOf("g1")]).toEqual([
      [0, 2, 4],
      [1, 3, 5],
    ]);
  });

  test.each([
    ["refused by the queue", "SendMessageBatch", () => awsError("AccessDenied"), 0, 25],
    ["interrupted", "SendMessageBatch", (child) => child.kill("SIGINT") && undefined, 10, 15],
    [
      "killed between its send and its delete",
      "DeleteMessageBatch",
      (child) => child.kill("SIGKILL") && HANG,
      10,
      25,
    ],
  ])("a redrive that is %s loses nothing", async (_name, action, fault, moved, left) => {
    const { flags, queueUrl, deadLetterQueueUrl } = await withDeadLetters(numbered(25));
    const proxy = await sqsProxy(
      first(
        1,
        (call) => call.action === action,
        () => fault(redrive.child),
      ),
    );
    const redrive = startCli(["dlq", "redrive", ...flags], { env: { AWS_ENDPOINT_URL_SQS: proxy.url } });
    expect((await redrive.ended).code).not.toBe(0);
    const { waiting, hidden } = await depth(deadLetterQueueUrl);
    expect([(await depth(queueUrl)).waiting, waiting + hidden]).toEqual([moved, left]);
  });

  test("a message that fails again during the redrive does not go round for ever", async () => {
    const { flags, queueUrl, queueArn, deadLetterQueueUrl } = await withDeadLetters([{ id: 1 }]);
    const handle = () => Promise.reject(new PermanentError("still broken"));
    const worker = createWorker({
      name: "n",
      store: dynamoStore({ tableName: await newTable() }),
      deadLetterQueueUrl,
      handle,
    });
    const proxy = await sqsProxy(async ({ action }) => {
      if (action === "DeleteMessageBatch") await worker({ Records: await receiveAll(queueUrl, queueArn) });
    });
    expect(
      (await cliJson(["dlq", "redrive", ...flags], { env: { AWS_ENDPOINT_URL_SQS: proxy.url } })).json
        .redriven,
    ).toBe(1);
    expect((await depth(deadLetterQueueUrl)).waiting).toBe(1);
  });
});

describe("doctor", () => {
  async function problems(flags, env = {}) {
    const { code, json } = await cliJson(["doctor", ...flags], { env });
    const failed = json.findings.filter(({ status }) => status === "problem" || status === "unknown");
    expect([code, failed.every(({ fix }) => fix)]).toEqual([failed.length > 0 ? 1 : 0, true]);
    return failed.map(({ check }) => check).sort();
  }

  test("names each misconfiguration of a table, a queue and its mapping", async () => {
    const lambda = await jsonServer(({ url }) =>
      url.includes("event-source-mappings")
        ? { EventSourceMappings: [{ State: "Enabled", FunctionArn: "f" }] }
        : { Timeout: 30 },
    );
    const plan = {
      maxReceiveCount: 2,
      visibilitySeconds: 30,
      retentionSeconds: 3600,
      deadLetterRetentionSeconds: 60,
    };
    const flags = [
      "--queue-url",
      (await newQueues(plan)).queueUrl,
      "--table",
      await newTable(["pk"]),
      "--ttl-seconds",
      "60",
    ];
    expect(await problems(flags, { AWS_ENDPOINT_URL_LAMBDA: lambda })).toEqual([
      "dead-letter-retention",
      "max-receive-count",
      "partial-responses",
      "record-lifetime",
      "retention",
      "table-key",
      "table-ttl",
      "visibility",
    ]);
  });

  test("passes a sound set-up, and fails one with no dead-letter queue or that it cannot see", async () => {
    const { queueUrl } = await newQueues();
    expect(await problems(["--queue-url", queueUrl, "--table", await newTable(["id"], "expiresAt")])).toEqual(
      [],
    );
    await sqs.send(new SetQueueAttributesCommand({ QueueUrl: queueUrl, Attributes: { RedrivePolicy: "" } }));
    expect(await problems(["--queue-url", queueUrl, "--table", "absent"])).toEqual([
      "dead-letter-queue",
      "table",
    ]);
  });

  test("names Redis eviction", async () => {
    const client = new Redis(servers.redis);
    onTestFinished(() =>
      client.config("SET", "maxmemory-policy", "noeviction").then(() => client.disconnect()),
    );
    expect(await problems(["--redis-url", servers.redis])).toEqual([]);
    await client.config("SET", "maxmemory-policy", "volatile-lru");
    expect(await problems(["--redis-url", servers.redis])).toEqual(["redis-eviction"]);
  });
});

test.each([
  [{ SMOKE: 2, MARKER: 1 }, "had 2 effects"],
  [{}, "had no effect"],
])("smoke fails an API whose counts are %o", async (counts, message) => {
  const url = await jsonServer(() => ({ counts }));
  const { code, stderr } = await cli([
    "smoke",
    "--url",
    url,
    "--api-key",
    "k",
    "--timeout",
    counts.SMOKE ? "60" : "2",
  ]);
  expect([code, stderr]).toEqual([1, expect.stringContaining(message)]);
});

test("the console answers only its own origin, and its API only the token", async () => {
  const server = startCli(["console", "--json", "--queue-url", (await newQueues()).queueUrl]);
  onTestFinished(() => server.stop());
  const url = new URL(JSON.parse((await server.waitFor(/\{.*\}\n/))[0]).url);
  const authorization = `Bearer ${url.hash.slice(1)}`;
  const statusOf = async (path, headers) =>
    (await once(request(new URL(path, url), { headers }).end(), "response"))[0].resume().statusCode;
  expect(url.hostname).toBe("127.0.0.1");
  expect(await statusOf("/api/snapshot", { authorization })).toBe(200);
  expect(await statusOf("/api/snapshot", {})).toBe(401);
  expect(await statusOf("/api/snapshot", { authorization, origin: "http://other.example" })).toBe(403);
  expect(await statusOf("/", { host: `other.example:${url.port}` })).toBe(403);
});
