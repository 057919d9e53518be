import { type QueuePlan, queuePlan } from "../packages/service/src/queue-plan.js";
import type { Settings } from "../packages/service/src/settings.js";

/** The longest that SST's stub waits for an answer from the developer's machine. */
const LIVE_TIMEOUT_SECONDS = 900;

/**
 * Under `sst dev` a stub in Lambda waits for the local code, and keeps the function's timeout. A record's
 * lease and the queue's visibility timeout both follow from that timeout, so raising it makes all three
 * outlast a pause at a breakpoint.
 */
export function stagePlan(settings: Settings): QueuePlan {
  // Made first, so that `sst dev` refuses the same settings as `sst deploy`.
  const plan = queuePlan(settings);
  return $dev ? queuePlan({ ...settings, workerTimeoutSeconds: LIVE_TIMEOUT_SECONDS }) : plan;
}
