// A new instance: imports a bundled worker, and gives it one batch. Arguments: the bundle and the batch size.
import { pathToFileURL } from "node:url";
import { lambdaContext, sqsRecord } from "../packages/core/src/testing/events.js";

export interface ColdSample {
  totalMs: number;
  batchMs: number;
  eventBytes: number;
  residentMb: number;
}

const Records = Array.from({ length: Number(process.argv[3]) }, (_, id) =>
  sqsRecord({ id, note: "x".repeat(140) }),
);
// Through text, as Lambda delivers it.
const text = JSON.stringify({ Records: Records.splice(0) });

const startMs = performance.now();
const { handler } = await import(pathToFileURL(String(process.argv[2])).href);
const loadedMs = performance.now();
const { batchItemFailures } = await handler(JSON.parse(text), lambdaContext({ timeoutMs: 900_000 }));
const endMs = performance.now();
if (batchItemFailures.length > 0) throw new Error(`${batchItemFailures.length} records failed`);

const sample: ColdSample = {
  totalMs: endMs - startMs,
  batchMs: endMs - loadedMs,
  eventBytes: text.length,
  residentMb: process.resourceUsage().maxRSS / 1024,
};
process.send?.(sample, () => process.exit());
