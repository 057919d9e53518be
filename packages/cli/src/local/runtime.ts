// The process that stands in for one Lambda instance. Its argument is the bundle to run.
import { subscribe } from "node:diagnostics_channel";
import { pathToFileURL } from "node:url";
import type { Outcome } from "onceward";
import { lambdaContext } from "onceward/testing";
import { describeError, OUTCOME_CHANNEL } from "#operator";
import { handlerOf } from "./worker-facts.js";

export interface Invoke {
  id: number;
  event: unknown;
  deadlineMs: number;
}

export type FromRuntime =
  | { type: "ready"; error?: string }
  | { type: "outcome"; outcome: Outcome }
  | { type: "result"; id: number; result?: unknown; error?: string };

function tell(message: FromRuntime): void {
  if (process.connected) process.send?.(message);
}

process.on("disconnect", () => process.exit());
// Ctrl-C reaches the whole process group, and the parent decides when this one ends.
process.on("SIGINT", () => {});
subscribe(OUTCOME_CHANNEL, (outcome) => tell({ type: "outcome", outcome: outcome as Outcome }));

try {
  const handler = handlerOf(await import(pathToFileURL(String(process.argv[2])).href));
  if (typeof handler !== "function") throw new Error('it must export a function named "handler"');
  process.on("message", async ({ id, event, deadlineMs }: Invoke) => {
    try {
      tell({
        type: "result",
        id,
        result: await handler(event, lambdaContext({ timeoutMs: deadlineMs - Date.now() })),
      });
    } catch (error) {
      tell({ type: "result", id, error: describeError(error) });
    }
  });
  tell({ type: "ready" });
} catch (error) {
  tell({ type: "ready", error: describeError(error) });
}
