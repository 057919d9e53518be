import type { Case, Sample, Tool } from "./protocol.js";

export type Pair<T> = Record<Tool, T>;

export function median(values: number[]): number {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)] ?? Number.NaN;
}

export function short(value: number): string {
  return String(value >= 100 ? Math.round(value) : Number(value.toPrecision(value >= 10 ? 3 : 2)));
}

export function labelOf({ store, batchSize, duplicatePercent, groups, latencyMs, logs }: Case): string {
  const kind =
    groups > 0 ? `FIFO ${batchSize} in ${groups} groups` : `batch ${batchSize}, ${duplicatePercent}% dup`;
  return `${store === "redis" ? "Redis, " : ""}${kind}${latencyMs > 0 ? `, +${latencyMs} ms` : ""}${logs ? ", logging" : ""}`;
}

type Floors = Partial<Record<keyof Sample, number>>;

/** The least ratios that the project holds itself to, on DynamoDB. */
function floorsOf({ store, batchSize, duplicatePercent, groups, latencyMs, logs }: Case): Floors {
  if (store === "redis" || logs) return {};
  if (groups > 0) return { wallMs: 3 };
  if (duplicatePercent > 0 || latencyMs > 0 || batchSize === 1) return { wallMs: 0.9 };
  return batchSize === 100 ? { requests: 20, cpuMs: 8, wallMs: 2 } : { requests: 8, cpuMs: 4, wallMs: 1.5 };
}

export const HEADER = [
  "Each cell is for one batch: Powertools / Onceward, then their ratio.\n",
  "| Case | Requests | Worker CPU, ms | Wall, ms | Write units | Read units |",
  "|---|---|---|---|---|---|",
].join("\n");

export function rowOf(benchCase: Case, samples: Pair<Sample[]>): { row: string; misses: string[] } {
  const misses: string[] = [];
  const cell = (name: keyof Sample, hasRatio: boolean): string => {
    const medianOf = (tool: Tool): number => median(samples[tool].map((sample) => sample[name]));
    const [theirs, ours] = [medianOf("powertools"), medianOf("onceward")];
    const floor = floorsOf(benchCase)[name] ?? 0;
    if (theirs / ours < floor)
      misses.push(`${labelOf(benchCase)}: ${name} ${short(theirs / ours)}×, floor ${floor}×`);
    if (!hasRatio && benchCase.store === "redis") return "";
    return `${short(theirs)} / ${short(ours)}${hasRatio ? ` **${short(theirs / ours)}×**` : ""}`;
  };
  const cells = [
    cell("requests", true),
    cell("cpuMs", true),
    cell("wallMs", true),
    cell("writeUnits", false),
    cell("readUnits", false),
  ];
  return { row: `| ${labelOf(benchCase)} | ${cells.join(" | ")} |`, misses };
}
