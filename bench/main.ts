// Onceward against Powertools, in turn, on one DynamoDB Local and one Redis. docs/performance.md has the method.
import { type ChildProcess, fork } from "node:child_process";
import { mkdtempSync, rmSync, statSync } from "node:fs";
import { cpus, tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { build } from "esbuild";
import { localAwsVariables, localDynamoDb, useLocalVariables } from "../packages/cli/src/local/aws.js";
import { NODE_BUNDLE } from "../packages/cli/src/local/bundle.js";
import { createTable, startDynamoDb } from "../packages/cli/src/local/dynamodb.js";
import { startRedis } from "../packages/cli/src/local/redis.js";
import { withLatency } from "./latency.js";
import type { ColdSample } from "./measure-cold.js";
import type { Case, Round, Sample, Tool } from "./protocol.js";
import { HEADER, labelOf, median, type Pair, rowOf, short } from "./report.js";

const { values: flags } = parseArgs({
  options: { only: { type: "string", default: "" }, rounds: { type: "string", default: "7" } },
});
const rounds = Number(flags.rounds);
const isWanted = (label: string): boolean => new RegExp(flags.only).test(label);
const TOOLS: Tool[] = ["powertools", "onceward"];
const LATENCY_MS = 5;
const WARM_UP_ROUNDS = 2;

function allCases(): Case[] {
  const plain = { duplicatePercent: 0, groups: 0, handlerMs: 0 };
  const fifo = { ...plain, batchSize: 10, groups: 5, handlerMs: 20 };
  const shapes = [100, 10, 1].flatMap((batchSize) =>
    [0, 30, 100].map((duplicatePercent) => ({ ...plain, batchSize, duplicatePercent })),
  );
  const cases = (["dynamodb", "redis"] as const).flatMap((store) =>
    [0, LATENCY_MS].flatMap((latencyMs) =>
      [...shapes, fifo]
        .filter((shape) => store === "dynamodb" || shape.duplicatePercent !== 30)
        .map((shape) => ({ ...shape, store, latencyMs })),
    ),
  );
  const logging = [100, 10, 1].map(
    (batchSize): Case => ({ ...plain, batchSize, store: "dynamodb", latencyMs: 0, logs: true }),
  );
  return [...cases, ...logging];
}

process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = "true";
const folder = mkdtempSync(join(tmpdir(), "onceward-bench-"));
process.on("exit", () => rmSync(folder, { recursive: true, force: true }));
// The JVM's own defaults: slower to start, and faster once warm.
const [dynamoDb, redis] = await Promise.all([startDynamoDb([]), startRedis()]);
for (const tool of TOOLS) await createTable(localDynamoDb(dynamoDb.url), tool, ["id"]);
const env = useLocalVariables(
  { ...process.env, AWS_LAMBDA_FUNCTION_NAME: "bench" },
  localAwsVariables(dynamoDb.url, dynamoDb.url),
);

const sources = ["measure-warm", "measure-cold", ...TOOLS.map((tool) => `workers/minimal-${tool}`)];
const entryPoints = sources.map((name) => fileURLToPath(new URL(`${name}.ts`, import.meta.url)));
await build({
  ...NODE_BUNDLE,
  entryPoints,
  outdir: folder,
  entryNames: "[name]",
  minify: true,
  keepNames: true,
});
const bundle = (name: string): string => join(folder, `${name}.mjs`);
const launch = (name: string, ...args: string[]): ChildProcess =>
  fork(bundle(name), args, { env, execArgv: [], stdio: ["ignore", "ignore", "inherit", "ipc"] });

function answerOf<T>(child: ChildProcess): Promise<T> {
  return new Promise((resolve, reject) => {
    child.removeAllListeners("exit").once("message", (answer) => resolve(answer as T));
    child.once("exit", () => reject(new Error("a measuring process failed: see above")));
  });
}

/** The tools take turns to go first, so that drift in the machine falls on both. */
async function inTurn<T>(count: number, measure: (tool: Tool) => Promise<T>): Promise<Pair<T[]>> {
  const samples: Pair<T[]> = { onceward: [], powertools: [] };
  for (let round = 0; round < count; round++) {
    for (const tool of round % 2 === 0 ? TOOLS : TOOLS.toReversed()) samples[tool].push(await measure(tool));
  }
  return samples;
}

async function compareWarm(cases: Case[]): Promise<string[]> {
  const children = {
    onceward: launch("measure-warm", "onceward"),
    powertools: launch("measure-warm", "powertools"),
  };
  const direct = { dynamodb: dynamoDb.url, redis: redis.url };
  const delayed = {
    dynamodb: await withLatency(dynamoDb.url, LATENCY_MS),
    redis: await withLatency(redis.url, LATENCY_MS),
  };
  const run = (count: number, benchCase: Case): Promise<Pair<Sample[]>> => {
    const url = (benchCase.latencyMs > 0 ? delayed : direct)[benchCase.store];
    const batches =
      benchCase.groups > 0
        ? 4
        : ({ 1: 150, 10: 50 }[benchCase.batchSize] ?? 10) / (benchCase.latencyMs > 0 ? 2 : 1);
    return inTurn(count, (tool) => {
      children[tool].send({ ...benchCase, url, batches } satisfies Round);
      return answerOf(children[tool]);
    });
  };
  // Lets the JVM and both Node processes compile their hot code before anything is kept.
  for (const benchCase of allCases().slice(0, 9)) await run(WARM_UP_ROUNDS, benchCase);
  console.log(HEADER);
  const misses: string[] = [];
  for (const benchCase of cases) {
    await run(WARM_UP_ROUNDS, benchCase);
    const result = rowOf(benchCase, await run(rounds, benchCase));
    console.log(result.row);
    misses.push(...result.misses);
  }
  for (const tool of TOOLS) children[tool].kill();
  return misses;
}

const startCold = (tool: Tool, batchSize: number): Promise<ColdSample> =>
  answerOf(launch("measure-cold", bundle(`minimal-${tool}`), String(batchSize)));

async function compareCold(batchSize: number): Promise<string[]> {
  const samples = await inTurn(rounds * 3, (tool) => startCold(tool, batchSize));
  const totalMs = (tool: Tool): number => median(samples[tool].map((sample) => sample.totalMs));
  const ratio = totalMs("powertools") / totalMs("onceward");
  const sizes = TOOLS.map((tool) => Math.round(statSync(bundle(`minimal-${tool}`)).size / 1000));
  console.log(
    `Cold start, batch ${batchSize}: ${TOOLS.map(totalMs).map(short).join(" / ")} ms, ${short(ratio)}×; bundles ${sizes.join(" / ")} kB`,
  );
  return ratio < 0.9 ? [`cold start, batch ${batchSize}: ${short(ratio)}×, floor 0.9×`] : [];
}

async function measureScale(): Promise<string[]> {
  const [small, large]: [ColdSample[], ColdSample[]] = [[], []];
  for (let round = 0; round < 3; round++) {
    small.push(await startCold("onceward", 1000));
    large.push(await startCold("onceward", 10_000));
  }
  const batchMs = (samples: ColdSample[]): number => median(samples.map((sample) => sample.batchMs));
  const growth = batchMs(large) / batchMs(small);
  const peakMb = Math.max(...large.map((sample) => sample.residentMb));
  console.log(
    `Scale: 1,000 records in ${short(batchMs(small))} ms; 10,000 (${short((large[0]?.eventBytes ?? 0) / 1e6)} MB) in ${short(batchMs(large))} ms, ${short(growth)}× as long, peak ${short(peakMb)} MB resident`,
  );
  return growth > 12 || peakMb > 256 ? ["scale: the limits are 12× and 256 MB"] : [];
}

console.log(
  `Node ${process.versions.node}, ${cpus().length} × ${cpus()[0]?.model}, medians of ${rounds} rounds`,
);
const misses = await compareWarm(allCases().filter((benchCase) => isWanted(labelOf(benchCase))));
console.log();
if (isWanted("cold")) misses.push(...(await compareCold(1)), ...(await compareCold(10)));
if (isWanted("scale")) misses.push(...(await measureScale()));
console.log(misses.length > 0 ? `\nBelow a floor:\n${misses.join("\n")}` : "\nEvery floor is met.");
await Promise.all([dynamoDb.stop(), redis.stop()]);
process.exit();
