import { dynamoStore } from "onceward/dynamodb";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { dynamoProxy, newTable } from "../../../test/support/aws.js";
import { awsError, DROP, first, HANG, loseReply } from "../../../test/support/proxy.js";
import { events, fail, gate, tableName, workerFixture } from "./fixture.js";

const any = () => true;
const isCompletion = ({ input }) => JSON.stringify(input).includes('"completed"');
const statementErrors =
  (Code) =>
  ({ input }) => ({
    status: 200,
    body: { Responses: input.Statements.map(() => ({ Error: { Code, Message: "injected" } })) },
  });

describe.each([1, 30])("with %i records", (count) => {
  async function expectAllRunOnce(rule) {
    const w = await workerFixture();
    w.dynamo.rule = rule;
    expect(await w.deliver(events(count))).toEqual([]);
    expect(w.runs).toHaveLength(count);
    expect(w.outcomes).toEqual(
      Array(count).fill({
        outcome: "processed",
        attempt: 1,
        key: expect.any(String),
        messageId: expect.any(String),
      }),
    );
    expect(await w.read("e0")).toMatchObject({ state: "completed", attempts: 1 });
  }

  test("the claim commits and its reply is lost", () => expectAllRunOnce(first(2, any, loseReply)));
  test("the completion commits and its reply is lost", () =>
    expectAllRunOnce(first(2, isCompletion, loseReply)));
  test("the completion outlasts a long run of faults", () =>
    expectAllRunOnce(
      first(count > 1 ? 16 : 8, isCompletion, () => awsError("TransactionConflictException")),
    ));
  test("a request hangs", () => expectAllRunOnce(first(1, any, () => HANG)));
  test("requests meet 500s", () =>
    expectAllRunOnce(first(4, any, () => awsError("InternalServerError", 500))));
  test("a request is throttled", () =>
    expectAllRunOnce(first(1, any, () => awsError("ThrottlingException"))));
  test("a request meets a transaction", () =>
    expectAllRunOnce(first(2, any, () => awsError("TransactionConflictException"))));

  test("an outage runs nothing, acknowledges nothing, dead-letters nothing and spends no attempt", async () => {
    const w = await workerFixture({ maxAttempts: 1 });
    w.dynamo.rule = () => DROP;
    expect(await w.deliver(events(count), 2000)).toHaveLength(count);
    expect([w.runs, await w.deadLetters()]).toEqual([[], []]);
    w.dynamo.rule = undefined;
    expect(await w.deliver(events(count))).toEqual([]);
    expect(w.runs).toHaveLength(count);
  });

  test("work whose completion cannot be saved is acknowledged, keeps its claim, and is logged as an error", async () => {
    const w = await workerFixture();
    w.dynamo.rule = (call) => (isCompletion(call) ? awsError("AccessDeniedException") : undefined);
    expect(await w.deliver(events(count))).toEqual([]);
    expect(w.logger.lines[0]).toMatchObject({
      level: "error",
      outcome: "processed",
      reason: "completion-not-saved",
    });
    expect((await w.read("e0")).state).toBe("running");
  });
});

test("work whose completion hangs until the deadline is acknowledged", async () => {
  const w = await workerFixture();
  w.dynamo.rule = (call) => (isCompletion(call) ? HANG : undefined);
  expect(await w.deliver(events(2), 3000)).toEqual([]);
  expect(w.outcomes[0].reason).toBe("completion-not-saved");
});

test("the store's own client gets past a hung request and a lost reply", async () => {
  const proxy = await dynamoProxy();
  const faults = [() => HANG, loseReply];
  proxy.rule = (call) => faults.shift()?.(call);
  vi.stubEnv("AWS_ENDPOINT_URL_DYNAMODB", proxy.url);
  onTestFinished(() => vi.unstubAllEnvs());
  const w = await workerFixture({ store: dynamoStore({ tableName }) });
  expect([await w.deliver(events(3)), w.runs.length, faults]).toEqual([[], 3, []]);
});

test("a claim that landed but was never confirmed is handed back", async () => {
  const w = await workerFixture({ maxAttempts: 1 });
  w.dynamo.rule = first(1, any, async ({ forward }) => (await forward()) && awsError("UnknownFault"));
  expect(await w.deliver([{ id: "a" }])).toEqual([0]);
  expect(await w.read("a")).toMatchObject({ state: "failed", attempts: 0 });
  expect([await w.deliver([{ id: "a" }]), w.runs]).toEqual([[], ["a"]]);
});

describe("errors under HTTP 200", () => {
  test.each([
    "ThrottlingError",
    "TransactionConflict",
    "InternalServerError",
    "ProvisionedThroughputExceeded",
    "RequestLimitExceeded",
  ])("%s on one statement is retried, and is no duplicate", async (Code) => {
    const w = await workerFixture();
    w.dynamo.rule = first(1, any, async ({ input, forward }) => {
      const reply = await forward({ Statements: input.Statements.slice(1) });
      reply.body.Responses.unshift({ Error: { Code } });
      return reply;
    });
    expect(await w.deliver(events(5))).toEqual([]);
    expect(w.runs).toHaveLength(5);
  });

  test("a reply that is short of answers wins no claim", async () => {
    const w = await workerFixture();
    w.dynamo.rule = first(1, any, () => ({ status: 200, body: { Responses: [{}] } }));
    expect([await w.deliver(events(3)), w.runs]).toEqual([[0, 1, 2], []]);
  });

  test("unprocessed keys are read again, not taken for absent", async () => {
    const w = await workerFixture();
    await w.deliver(events(5));
    const unprocessed = ({ input }) => ({
      status: 200,
      body: { Responses: {}, UnprocessedKeys: input.RequestItems },
    });
    w.dynamo.rule = first(1, ({ action }) => action === "BatchGetItem", unprocessed);
    w.dynamo.calls.length = 0;
    expect(await w.deliver(events(5))).toEqual([]);
    expect(w.runs).toHaveLength(5);
    expect(w.dynamo.actions().filter((action) => action === "BatchExecuteStatement")).toHaveLength(1);
  });
});

describe("a misconfiguration is named", () => {
  test.each([
    ["for the call", () => awsError("AccessDeniedException")],
    ["for each statement", statementErrors("AccessDenied")],
  ])("access denied %s", async (_where, rule) => {
    const w = await workerFixture();
    w.dynamo.rule = rule;
    await w.deliver(events(2));
    expect(w.outcomes[0].detail).toMatch(/allow dynamodb:PartiQLInsert on table .*batch: false/);
  });

  test.each([1, 2])("a missing table or a wrong key, with %i records", async (count) => {
    const missing = await workerFixture({ store: dynamoStore({ tableName: "no-such-table" }) });
    const wrong = await workerFixture({ store: dynamoStore({ tableName: await newTable(["pk"]) }) });
    for (const w of [missing, wrong]) expect(await w.deliver(events(count))).toHaveLength(count);
    expect(missing.outcomes[0].detail).toContain("no-such-table was not found");
    expect(wrong.outcomes[0].detail).toContain('partition key "id"');
  });
});

describe("requests", () => {
  const tally = (w) =>
    Object.fromEntries(
      [...new Set(w.dynamo.actions())].map((name) => [
        name,
        w.dynamo.actions().filter((action) => action === name).length,
      ]),
    );

  test("100 new records take 8, and a lone one takes two conditional puts", async () => {
    const w = await workerFixture();
    await w.deliver(events(100));
    expect(tally(w)).toEqual({ BatchExecuteStatement: 8 });
    w.dynamo.calls.length = 0;
    await w.deliver([{ id: "lone" }]);
    expect(tally(w)).toEqual({ PutItem: 2 });
  });

  test("losers are read together and consistently, and releases and takeovers are batched", async () => {
    const w = await workerFixture({ handle: (_event, { attempt }) => attempt === 1 && fail() });
    await w.deliver(events(20));
    expect(await w.deliver(events(20))).toEqual([]);
    expect(tally(w)).toEqual({ BatchExecuteStatement: 5, BatchGetItem: 1 });
    const read = w.dynamo.calls.find(({ action }) => action === "BatchGetItem");
    expect(Object.values(read.input.RequestItems)[0].ConsistentRead).toBe(true);
  });

  test("after a batch of nothing but duplicates keys are read first, until one is new", async () => {
    const w = await workerFixture();
    await w.deliver(events(10));
    await w.deliver(events(10));
    const requestsFor = async (batch) => {
      w.dynamo.calls.length = 0;
      expect(await w.deliver(batch)).toEqual([]);
      return tally(w);
    };
    expect(await requestsFor(events(10))).toEqual({ BatchGetItem: 1 });
    expect(await requestsFor(events(12))).toEqual({ BatchGetItem: 1, BatchExecuteStatement: 2 });
    expect(await requestsFor(events(10, "new"))).toEqual({ BatchExecuteStatement: 2 });
    expect(new Set(w.runs).size).toBe(22);
    expect(w.runs).toHaveLength(22);
  });

  test("batch: false uses no PartiQL", async () => {
    const w = await workerFixture({ batch: false });
    await w.deliver(events(5));
    await w.deliver(events(5));
    expect(tally(w)).toEqual({ PutItem: 15 });
  });

  test("a finished record is recorded while a slow one runs", async () => {
    const release = gate();
    const w = await workerFixture({ handle: ({ id }) => id === "e0" && release.opened });
    const running = w.deliver(events(3));
    await expect.poll(async () => (await w.read("e2"))?.state).toBe("completed");
    release.open();
    expect(await running).toEqual([]);
  });

  test("claims stay just ahead of the work", async () => {
    const [full, release] = [gate(), gate()];
    const w = await workerFixture({
      concurrency: 10,
      handle: () => (w.runs.length === 10 && full.open()) || release.opened,
    });
    const running = w.deliver(events(200));
    await full.opened;
    expect(w.dynamo.calls.flatMap(({ input }) => input.Statements)).toHaveLength(10);
    release.open();
    expect([await running, w.runs.length]).toEqual([[], 200]);
  });
});
