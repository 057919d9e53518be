import { randomInt } from "node:crypto";
import { parseArgs } from "node:util";
import { runChaos } from "./run.js";

process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = "true";
const { values } = parseArgs({
  options: {
    seed: { type: "string", default: String(randomInt(1e9)) },
    events: { type: "string", default: "10000" },
    workers: { type: "string", default: "4" },
    "without-owner-check": { type: "boolean", default: false },
  },
});
const [seed, events, workers] = [values.seed, values.events, values.workers].map(Number);
if (![seed, events, workers].every((value) => Number.isInteger(value) && value > 0)) {
  console.error("--seed, --events and --workers take whole numbers above 0");
  process.exit(2);
}

console.log(`seed ${seed}: ${events} events, 30% of them duplicates, on ${workers} workers`);
const result = await runChaos({ seed, events, workers, withoutOwnerCheck: values["without-owner-check"] });
console.log("faults injected:");
for (const [name, count] of Object.entries(result.faults).sort())
  console.log(`${String(count).padStart(7)}  ${name}`);
console.log(`events lost: ${result.lost} of ${result.distinct}`);
console.log(`transactional effects doubled: ${result.doubled}`);
console.log(`plain effects repeated: ${result.plainRepeated} of ${result.plain}`);
console.log(
  `still queued: ${result.queued}; dead-lettered: ${result.deadLettered}; workers that crashed unaided: ${result.crashes}`,
);
process.exit(
  result.lost + result.doubled + result.queued + result.deadLettered + result.crashes === 0 ? 0 : 1,
);
