import { setMaxListeners } from "node:events";
import { invocationEndMs, isLiveSession, leaseEndMs } from "../records/lease.js";
import { defaultCall, type StoreCall } from "../records/store.js";

const MIN_RESERVE_MS = 100;
const MAX_RESERVE_MS = 3000;
/** A store that hangs should not hold an invocation for all of a long timeout. */
const MAX_CALL_MS = 30_000;

/**
 * The end of an invocation, in three steps. A fifth of its time, 3 s at most, is kept in reserve:
 * when the reserve begins nothing more starts and `signal` aborts; half-way, running handlers are
 * left behind; at three quarters the response goes out.
 */
export class Deadline {
  readonly startedAtMs = Date.now();
  readonly settleByMs: number;
  readonly returnByMs: number;
  private readonly endMs: number;
  private readonly stopAtMs: number;
  private controller?: AbortController;
  private timer?: NodeJS.Timeout;
  /** True once the outcomes are final. Whatever runs after that was frozen with the instance, and thawed. */
  isOver = false;

  constructor(
    context: unknown,
    private readonly leaseSeconds?: number,
  ) {
    this.endMs = invocationEndMs(context, this.startedAtMs);
    const reserveMs = Math.min(MAX_RESERVE_MS, Math.max(MIN_RESERVE_MS, (this.endMs - this.startedAtMs) / 5));
    const cutOffMs = isLiveSession() ? Infinity : this.endMs;
    this.stopAtMs = cutOffMs - reserveMs;
    this.settleByMs = cutOffMs - reserveMs / 2;
    this.returnByMs = cutOffMs - reserveMs / 4;
  }

  /** Made on first use, since most handlers never ask for it. */
  get signal(): AbortSignal {
    if (this.controller) return this.controller.signal;
    this.controller = new AbortController();
    setMaxListeners(0, this.controller.signal);
    if (this.hasStopped) this.abort();
    else if (Number.isFinite(this.stopAtMs))
      this.timer = setTimeout(() => this.abort(), this.stopAtMs - Date.now());
    return this.controller.signal;
  }

  /** Asks the clock too, because timers run late after a pause. */
  get hasStopped(): boolean {
    return this.isOver || this.controller?.signal.aborted || Date.now() >= this.stopAtMs;
  }

  leaseEndsAtMs(): number {
    const nowMs = Date.now();
    // Past the end only under `sst dev`, where a lease that was over from the start would protect nothing.
    return leaseEndMs(this.endMs > nowMs ? this.endMs : Infinity, this.leaseSeconds, nowMs);
  }

  readonly call = (): StoreCall =>
    this.isOver
      ? defaultCall()
      : { deadlineMs: Math.min(this.settleByMs, defaultCall(MAX_CALL_MS).deadlineMs) };

  end(hasUnfinishedWork: boolean): void {
    this.isOver = true;
    clearTimeout(this.timer);
    if (hasUnfinishedWork) this.abort();
  }

  private abort(): void {
    this.controller?.abort(new DOMException("The Lambda invocation is about to time out", "TimeoutError"));
  }
}
