import { createWorker } from "onceward";
import { lambdaContext, memoryStore, sqsEvent, sqsRecord } from "onceward/testing";
import { expect, onTestFinished, test, vi } from "vitest";

/** On a fake clock: when each record is completed, for handlers that take these times. */
async function completionTimes(durationsMs, { group, write, timeoutMs = 30_000, ...options } = {}) {
  vi.useFakeTimers({ now: 0 });
  onTestFinished(() => vi.useRealTimers());
  const inner = memoryStore();
  const times = [];
  const complete = (change) => {
    times[change.to.key] = Date.now();
    return inner.complete(change);
  };
  const handle = ({ ms }, ctx) => {
    if (write) ctx.transact(write);
    return new Promise((resolve) => setTimeout(resolve, ms));
  };
  const store = { ...inner, complete, stage: (staged) => staged };
  const worker = createWorker({ name: "n", key: "id", store, handle, ...options });
  const records = durationsMs.map((ms, id) => sqsRecord({ id, ms }, { group: group?.(id) }));
  await Promise.all([worker(sqsEvent(records), lambdaContext({ timeoutMs })), vi.runAllTimersAsync()]);
  return times;
}

test("a completion waits for others for 10 ms at most, and not for longer than the last handler", async () => {
  expect(await completionTimes([20, 25, 29, 50, 53])).toEqual([30, 30, 30, 53, 53]);
});

test("it does not wait when a runner, a FIFO group or the deadline would wait for it", async () => {
  expect(await completionTimes([20, 100, 1], { concurrency: 2 })).toEqual([20, 100, 31]);
  expect((await completionTimes([20, 100, 1], { group: (id) => `g${id % 2}` }))[0]).toBe(20);
  expect(await completionTimes([750, 755], { timeoutMs: 1000 })).toEqual([750, 755]);
});

// The wait is also when a `ctx.transact` from a forgotten promise can still stop the commit.
test("staged writes wait too, functions among them", async () => {
  for (const write of [{ Put: {} }, () => {}])
    expect(await completionTimes([20, 25, 50], { write })).toEqual([30, 30, 50]);
});
