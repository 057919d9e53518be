import { createServer } from "node:http";
import { createProducer } from "onceward";
import { expect, onTestFinished, test, vi } from "vitest";
import { z } from "zod";
import { newQueues, receiveAll, sqsProxy } from "../../../test/support/aws.js";
import { awsError, first, HANG, loseReply } from "../../../test/support/proxy.js";
import { listen } from "../../cli/src/local/listen.js";
import { events, workerFixture } from "./fixture.js";

async function setUp({ fifo = false, ...options } = {}) {
  const [proxy, { queueUrl }] = await Promise.all([sqsProxy(), newQueues({ fifo })]);
  const producer = createProducer({ queueUrl, sqs: proxy.client, key: "id", ...options });
  return {
    proxy,
    producer,
    received: () => receiveAll(queueUrl),
    entries: () => proxy.calls.map(({ input }) => input.Entries),
  };
}

/** Fails the entries whose body holds `text`, and sends the rest on. */
const failEntries =
  (text, SenderFault) =>
  async ({ input, forward }) => {
    const [bad, good] = [true, false].map((wanted) =>
      input.Entries.filter((entry) => entry.MessageBody.includes(text) === wanted),
    );
    const reply =
      good.length > 0
        ? await forward({ ...input, Entries: good })
        : { status: 200, body: { Successful: [] } };
    reply.body.Failed = bad.map(({ Id }) => ({ Id, Code: "Injected", SenderFault }));
    return reply;
  };

test("it packs by count and by bytes", async () => {
  const { producer, proxy, entries } = await setUp();
  expect((await producer.send(events(25))).accepted.map(({ index }) => index)).toEqual([...Array(25).keys()]);
  expect(
    entries()
      .map((batch) => batch.length)
      .sort(),
  ).toEqual([10, 10, 5]);
  proxy.calls.length = 0;
  const large = events(5).map((event) => ({ ...event, pad: "é".repeat(200_000) }));
  expect((await producer.send(large)).accepted).toHaveLength(5);
  expect(
    entries()
      .map((batch) => batch.length)
      .sort(),
  ).toEqual([1, 2, 2]);
});

test("each bad event is reported under its index, and the good ones are sent", async () => {
  const { producer, received } = await setUp({ schema: z.looseObject({ n: z.number().optional() }) });
  const circular = { id: "c" };
  circular.self = circular;
  const bad = [
    { n: 1 },
    { id: "a", n: "x" },
    "not json",
    circular,
    undefined,
    { id: "big", pad: "x".repeat(1_048_576) },
  ];
  const { accepted, rejected } = await producer.send([...bad, { id: "good" }]);
  expect(accepted).toEqual([{ index: 6, key: "good", messageId: (await received())[0].messageId }]);
  const reasons = ['"id" is absent', "n: ", "not valid JSON", "circular", "empty", "SQS takes 1048576"];
  expect(rejected).toEqual(
    reasons.map((text, index) => ({ index, reason: expect.stringContaining(text), retryable: false })),
  );
});

test("forbidden characters are escaped, and long integers keep their digits", async () => {
  const { producer, received } = await setUp();
  const { accepted } = await producer.send([{ id: "\uffff\ufffe\0\ud800😀" }, { id: 9007199254740993n }]);
  const bodies = (await received()).map(({ body }) => body);
  expect(bodies).toEqual(['{"id":"\\uffff\\ufffe\\u0000\\ud800😀"}', '{"id":9007199254740993}']);
  expect(accepted[1].key).toBe("9007199254740993");
});

test("a failed entry is resent alone, unless the fault is its own", async () => {
  const { producer, proxy, received } = await setUp();
  proxy.rule = first(2, () => true, failEntries("e1", false));
  expect((await producer.send(events(3))).accepted).toHaveLength(3);
  expect(await received()).toHaveLength(3);
  for (const senderFault of [true, false]) {
    proxy.rule = failEntries("e1", senderFault);
    expect((await producer.send(events(3))).rejected).toMatchObject([{ index: 1, retryable: !senderFault }]);
  }
});

test("one entry that makes SQS refuse the call does not take the rest with it", async () => {
  const { producer, proxy } = await setUp();
  proxy.rule = ({ input }) =>
    input.Entries.some(({ MessageBody }) => MessageBody === '{"id":"e1"}')
      ? awsError("BatchRequestTooLong")
      : undefined;
  expect((await producer.send(events(3))).rejected).toMatchObject([{ index: 1, retryable: false }]);
});

test.each([() => awsError("InternalError", 500), () => awsError("QueueDoesNotExist"), () => HANG])(
  "nothing is accepted that SQS did not confirm (%#)",
  async (rule) => {
    const { producer, proxy } = await setUp();
    proxy.rule = rule;
    expect(await producer.send(events(2), { timeoutMs: 500 })).toMatchObject({
      accepted: [],
      rejected: [{ retryable: true }, { retryable: true }],
    });
  },
);

test("under the messageId key, neither a lost reply nor a retry with an idempotencyKey doubles an event", async () => {
  const { producer, proxy, received } = await setUp({ key: undefined });
  proxy.rule = first(1, () => true, loseReply);
  const reports = [await producer.send("pay"), await producer.send(["a", "a", "b"], { idempotencyKey: "k" })];
  await producer.send(["b"], { idempotencyKey: "k" });
  const records = await received();
  const w = await workerFixture({ key: "messageId" });
  await w.deliver(records);
  expect(records).toHaveLength(6);
  expect(w.runs.sort()).toEqual(reports.flatMap(({ accepted }) => accepted.map(({ key }) => key)).sort());
});

test("on FIFO, a group keeps its order through failures, and odd group names are hashed", async () => {
  const { producer, proxy, entries } = await setUp({ fifo: true, group: "group" });
  proxy.rule = failEntries("A2", false);
  const batch = ["A1", "B1", "A2", "A3", "B2"].map((id) => ({ id, group: id[0] === "A" ? "A" : "é b" }));
  const { accepted, rejected } = await producer.send(batch);
  expect(accepted.map(({ key }) => key)).toEqual(["A1", "B1", "B2"]);
  expect(rejected).toMatchObject([
    { index: 2 },
    { index: 3, retryable: true, reason: expect.stringContaining("earlier event") },
  ]);
  expect(entries()[0].map((entry) => entry.MessageGroupId)).toEqual([
    "A",
    expect.stringMatching(/^[0-9a-f]{64}$/),
  ]);
  expect(() => createProducer({ queueUrl: "http://127.0.0.1/q.fifo" })).toThrow('"group" is required');
});

test("under an idempotencyKey, layout is no difference, and one of two equal events can be sent again alone", async () => {
  const { producer } = await setUp({ key: undefined });
  const keysOf = async (batch) =>
    (await producer.send(batch, { idempotencyKey: "k" })).accepted.map(({ key }) => key);
  expect(await keysOf('{"a":1,"b":2}')).toEqual(await keysOf('{ "b":2, "a":1 }'));
  expect(await keysOf(["pay", "pay"])).not.toContain((await keysOf("pay"))[0]);
});

test("on FIFO, nothing overtakes an event whose schema met a passing fault", async () => {
  const validate = async (value) => (value.id === "e1" ? Promise.reject(new Error("down")) : { value });
  const { producer } = await setUp({ fifo: true, schema: { "~standard": { validate } } });
  expect((await producer.send(events(3))).rejected).toMatchObject(
    [1, 2].map((index) => ({ index, retryable: true })),
  );
});

test("a Set, an iterator or a promise is rejected, not sent as an empty event", async () => {
  const { producer, received } = await setUp({ key: "messageId" });
  for (const input of [new Set(events(2)), events(2).values(), [Promise.resolve({})], { items: new Map() }]) {
    expect((await producer.send(input)).rejected).toMatchObject([
      { reason: expect.stringContaining("would become {}"), retryable: false },
    ]);
  }
  expect(await received()).toEqual([]);
});

test("it signs for the region in the queue's URL", async () => {
  const signatures = [];
  const server = createServer((request, response) => {
    signatures.push(request.headers.authorization);
    response.end(JSON.stringify({ Successful: [], Failed: [{ Id: "0", SenderFault: true }] }));
  });
  vi.stubEnv("AWS_ENDPOINT_URL_SQS", await listen(server, 0));
  onTestFinished(() => {
    vi.unstubAllEnvs();
    server.close().closeAllConnections();
  });
  await createProducer({ queueUrl: "https://sqs.eu-north-1.amazonaws.com/1/q" }).send({});
  expect(signatures[0]).toContain("/eu-north-1/sqs/");
});
