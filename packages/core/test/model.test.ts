// Random interleavings of claims, crashes, lost replies, expiry, completions and releases on one key,
// checked against a model that shares no code with the state machine.
import fc from "fast-check";
import { memoryStore } from "onceward/testing";
import { expect, test } from "vitest";
import { newClaimant, Records } from "../src/records/records.js";
import { defaultCall } from "../src/records/store.js";
import { recordingLogger } from "./fixture.js";

const LEASE_MS = 10_000;
const TTL_MS = 60_000;
const MAX_ATTEMPTS = 3;

const actor = fc.nat(3);
const step = fc.oneof(
  { weight: 3, arbitrary: fc.record({ kind: fc.constant("claim"), actor }) },
  {
    weight: 3,
    arbitrary: fc.record({ kind: fc.constantFrom("complete", "release", "deadLetter", "crash"), actor }),
  },
  {
    weight: 2,
    arbitrary: fc.record({ kind: fc.constant("wait"), ms: fc.constantFrom(1000, 9000, 10_000, 60_000) }),
  },
  { weight: 1, arbitrary: fc.record({ kind: fc.constant("replay"), pick: fc.nat() }) },
);

/** A store on which each write can be sent twice, as after a lost reply, or again much later. */
function flakyStore() {
  const inner = memoryStore();
  const sent = [];
  const flaky = { resends: false, sent, writes: inner.writes };
  const verb =
    (name) =>
    async (...args) => {
      sent.push(() => inner[name](...args));
      if (flaky.resends) await inner[name](...args);
      return inner[name](...args);
    };
  return Object.assign(flaky, {
    store: { ...inner, claim: verb("claim"), complete: verb("complete"), release: verb("release") },
  });
}

test("no interleaving admits two runners, runs after a completion, or commits twice", async () => {
  const seen = new Set();
  const property = fc.asyncProperty(
    fc.array(fc.tuple(step, fc.boolean()), { maxLength: 60, size: "max" }),
    async (steps) => {
      let nowMs = 0;
      const flaky = flakyStore();
      const records = new Records(
        flaky.store,
        { ttlSeconds: TTL_MS / 1000, maxAttempts: MAX_ATTEMPTS },
        recordingLogger(),
        () => nowMs,
      );
      const claims = new Map();
      const model = { holder: undefined, leaseEndsMs: 0, isDone: false, runs: 0, expiresMs: 0, commits: 0 };

      for (const [{ kind, actor: who, ms, pick }, resends] of steps) {
        flaky.resends = resends;
        const claim = claims.get(who);
        if (kind === "wait") nowMs += ms;
        else if (kind === "crash") claims.delete(who);
        else if (kind === "replay") await flaky.sent[pick % flaky.sent.length]?.();
        else if (kind === "claim") {
          if (nowMs >= model.expiresMs) Object.assign(model, { isDone: false, runs: 0 });
          const isHeld = model.holder !== undefined && nowMs < model.leaseEndsMs;
          const expected = model.isDone ? "completed" : isHeld ? "busy" : "claimed";
          const claimant = newClaimant({
            name: "n",
            key: "k",
            messageId: "m",
            leaseEndsAtMs: nowMs + LEASE_MS,
          });
          const result = await records.claim(claimant, defaultCall);
          expect(result.kind).toBe(expected);
          seen.add(`${expected}${result.spent ? " spent" : ""}`);
          if (result.kind === "claimed") {
            expect(result.spent).toBe(model.runs >= MAX_ATTEMPTS);
            claims.set(who, result.record);
            const leaseEndsMs = nowMs + LEASE_MS;
            Object.assign(model, {
              holder: claimant.owner,
              leaseEndsMs,
              expiresMs: leaseEndsMs + TTL_MS,
              runs: model.runs + 1,
            });
          }
        } else if (claim) {
          claims.delete(who);
          const isOwner = model.holder === claim.owner;
          seen.add(`${kind} ${isOwner ? "by the owner" : "by a stale runner"}`);
          if (kind === "complete") {
            expect((await records.completeWith(claim, {}, ["write"], defaultCall)).written).toBe(isOwner);
          } else {
            const blocker = await records.release(
              claim,
              { error: "e", deadLettered: kind === "deadLetter" },
              defaultCall,
            );
            expect(blocker === undefined).toBe(isOwner);
          }
          if (isOwner) {
            Object.assign(model, {
              holder: undefined,
              isDone: kind === "complete",
              expiresMs: nowMs + TTL_MS,
            });
            if (kind === "complete") model.commits++;
            if (kind === "deadLetter") model.runs = 0;
          }
        }
        expect(flaky.writes.length).toBe(model.commits);
      }
    },
  );
  await fc.assert(property, { seed: 20_261_220, numRuns: 1500 });
  // Four answers to a claim, and three endings by each of two kinds of runner.
  expect(seen.size).toBe(10);
});
