import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { describeError } from "#operator";

const POLL_MS = 250;
/** A standard queue can let the marker overtake the copy. */
const SETTLE_MS = 1500;

/** Sends one event twice through the API, and rejects unless it has exactly one effect. */
export async function smokeTest(
  url: string,
  apiKey: string,
  timeoutSeconds: number,
): Promise<{ stream: string }> {
  const stream = `smoke-${randomUUID()}`;
  const signal = AbortSignal.timeout(timeoutSeconds * 1000);
  let step = "the API did not answer";

  async function call(path: string, body?: object): Promise<Record<string, unknown>> {
    const response = await fetch(url.replace(/\/$/, "") + path, {
      method: body ? "POST" : "GET",
      headers: { Authorization: `Bearer ${apiKey}`, "Content-Type": "application/json" },
      body: body && JSON.stringify(body),
      signal,
    });
    const answer = Object(await response.json().catch(() => ({})));
    if (response.status === 422)
      throw new Error(
        `the API refuses stream events, so it is not the service as it ships (${answer.detail})`,
      );
    if (!response.ok)
      throw new Error(`${path} answered ${response.status}: ${answer.detail ?? response.statusText}`);
    return answer;
  }
  const countOf = async (eventType: string): Promise<number> =>
    Object((await call(`/streams/${stream}`)).counts)[eventType] ?? 0;
  async function waitFor(eventType: string): Promise<void> {
    step = "the event was accepted but had no effect: look at the worker's logs and `onceward dlq list`";
    while ((await countOf(eventType)) === 0) await sleep(POLL_MS, undefined, { signal });
  }

  try {
    // Under a messageId key two posts are two events, and this test would rightly fail.
    const event = { stream: { id: stream, eventType: "SMOKE" } };
    await call("/events", event);
    await waitFor("SMOKE");
    await call("/events", event);
    // A duplicate leaves no trace, so an event sent after it shows when the worker has come that far.
    await call("/events", { stream: { id: stream, eventType: "MARKER" } });
    await waitFor("MARKER");
    await sleep(SETTLE_MS);
    const effects = await countOf("SMOKE");
    if (effects !== 1) throw new Error(`one event sent twice had ${effects} effects, in stream ${stream}`);
    return { stream };
  } catch (error) {
    if (signal.aborted) throw new Error(`after ${timeoutSeconds} s, ${step}`);
    const { cause } = Object(error);
    throw cause ? new Error(`cannot reach ${url}: ${describeError(cause)}`) : error;
  }
}
