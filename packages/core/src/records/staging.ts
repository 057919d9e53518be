import type { ContextLogger } from "../log.js";
import type { Store } from "./store.js";

/** Collects the writes of one run for `ctx.transact`. */
export class Staging<TWrite> {
  private readonly writes: unknown[] = [];
  private closed = false;
  hasIgnoredWrites = false;

  constructor(
    private readonly store: Store<TWrite>,
    private readonly logger: ContextLogger,
  ) {}

  readonly transact = (write: TWrite): void => {
    if (!this.store.stage)
      throw new TypeError("ctx.transact needs a store with transactions, such as dynamoStore");
    if (!this.closed) {
      this.writes.push(this.store.stage(write, this.writes));
      return;
    }
    // Throwing here would be an unhandled rejection in a promise that the handler forgot to await.
    this.logger.error("ctx.transact was called after the handler ended; the write was ignored");
    this.hasIgnoredWrites = true;
  };

  close(): readonly unknown[] {
    this.closed = true;
    return this.writes;
  }
}
