import type { ReadEvent } from "../events/read-event.js";
import { loggerWith } from "../log.js";
import { Staging } from "../records/staging.js";
import { originalOf } from "../sqs/note.js";
import type { Delivery } from "./delivery.js";
import type { WorkerContext } from "./options.js";

/** `wasAborted`: the handler had taken `ctx.signal`, and it aborted before the handler ended. */
export type Ran = { staged: readonly unknown[] } | { error: unknown; wasAborted?: boolean };

/** Calls the user's handler. Never rejects, so a handler that fails after its invocation harms nothing. */
export async function runHandler<TEvent, TWrite>(
  delivery: Delivery<TEvent, TWrite>,
  { event, key, envelopes }: ReadEvent<TEvent>,
  attempt: number,
): Promise<Ran> {
  const { options } = delivery.parts;
  const logger = loggerWith(delivery.parts.logger, { key, messageId: delivery.record.messageId });
  const staging = new Staging(options.store, logger);
  let usedSignal: AbortSignal | undefined;
  const ctx: WorkerContext<TWrite> = {
    key,
    attempt,
    // A copy, so that a handler cannot change which message is reported or what is dead-lettered.
    record: { ...originalOf(delivery.record).record },
    envelopes,
    logger,
    transact: staging.transact,
    get signal() {
      usedSignal = delivery.deadline.signal;
      return usedSignal;
    },
  };
  try {
    await options.handle(event, ctx);
    // It may have seen the abort and returned with its work undone. What is in doubt has failed.
    usedSignal?.throwIfAborted();
    return { staged: staging.close() };
  } catch (error) {
    staging.close();
    return { error, wasAborted: usedSignal?.aborted };
  }
}
