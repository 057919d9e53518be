import { setTimeout as sleep } from "node:timers/promises";
import { awsError, cancellation, conflictRule, DROP, loseReply } from "../support/proxy.js";

/** Numbers from 0 to 1, the same for the same seed. */
export function seededRandom(seed) {
  let state = (seed % 2_147_483_646) + 1;
  const next = () => {
    state = (state * 48_271) % 2_147_483_647;
    return state / 2_147_483_647;
  };
  next();
  return next;
}

/** The proxy's rule. `count` is told of each fault; `stallMs` is longer than a lease. */
export function faultRule({ random, count, stallMs, withoutOwnerCheck }) {
  const conflicts = conflictRule(() => count("transaction conflict"));
  const stalledTokens = new Set();
  const stalled = [];

  const faults = [
    ["lost reply", 0.04, loseReply],
    ["lost request", 0.02, () => DROP],
    ["500", 0.03, () => awsError("InternalServerError", 500)],
    [
      "500 after the write",
      0.02,
      async ({ forward }) => (await forward()) && awsError("InternalServerError", 500),
    ],
    ["throttled call", 0.03, () => awsError("ThrottlingException")],
    ["delay", 0.05, () => sleep(random() * 800)],
    ["write stalled past its lease", 0.015, stall],
    ["throttled item", 0.04, throttleItem],
  ];

  /** The write arrives when another runner has the key. Its resends are dropped, or the token would cover it. */
  function stall({ input, forward }) {
    stalledTokens.add(input.ClientRequestToken ?? "none");
    stalled.push(sleep(stallMs).then(() => forward()));
    return DROP;
  }

  async function throttleItem({ input, forward }) {
    if (input.TransactItems)
      return cancellation(input.TransactItems.map((_item, n) => (n === 0 ? "ThrottlingError" : "None")));
    if (!(input.Statements?.length > 1)) return awsError("ProvisionedThroughputExceededException");
    const reply = await forward({ Statements: input.Statements.slice(1) });
    reply.body.Responses.unshift({ Error: { Code: "ThrottlingError" } });
    return reply;
  }

  async function rule(call) {
    if (withoutOwnerCheck) removeOwnerCheck(call.input);
    if (stalledTokens.has(call.input.ClientRequestToken)) return DROP;
    let roll = random();
    for (const [name, chance, inject] of faults) {
      roll -= chance;
      if (roll >= 0) continue;
      count(name);
      return inject(call);
    }
    return conflicts(call);
  }
  return { rule, stalledWrites: () => Promise.all(stalled) };
}

/** What the store would send if its transactions did not check who owns the record. */
function removeOwnerCheck(input) {
  for (const { Put } of input.TransactItems ?? []) {
    if (!Put?.ConditionExpression.includes("#owner")) continue;
    for (const name of ["ConditionExpression", "ExpressionAttributeNames", "ExpressionAttributeValues"])
      delete Put[name];
  }
}
