import { describeWorker, type WorkerDescription } from "#operator";
import type { WorkerFacts } from "../../../service/src/api/lambda.js";

export function handlerOf(module: object): unknown {
  const { handler, default: fallback } = module as Record<string, unknown>;
  // A CommonJS file's exports arrive as the default.
  return handler ?? Object(fallback).handler ?? fallback;
}

/** A handler that `createWorker` did not make gets no checks on its events. */
export function descriptionOf(module: object): Partial<WorkerDescription> {
  return describeWorker(handlerOf(module)) ?? {};
}

export function apiFactsOf(module: object): WorkerFacts {
  const { name = "worker", store, key, schema, unwrap } = descriptionOf(module);
  // Nothing says how a user's events are grouped, so on a FIFO queue they all keep their order.
  return { name, store, events: { key, schema, unwrap, group: () => "all" } };
}

export function warnIfOpaque(module: object): void {
  if (typeof handlerOf(module) !== "function" || descriptionOf(module).name) return;
  console.warn(
    "The handler is not the one that createWorker returned, so the API and the commands do not know its name, key or schema.",
  );
}
