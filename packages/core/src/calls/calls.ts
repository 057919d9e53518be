// One guarded call, for `once` and the HTTP wrappers. Unlike a worker, these keep a result to replay.
import { randomUUID } from "node:crypto";
import { describeError, isRefusedWrite } from "../errors.js";
import { type ContextLogger, defaultLogger, type Logger, loggerWith } from "../log.js";
import { is, numberFrom, required } from "../options.js";
import { invocationEndMs, isLiveSession, leaseEndMs } from "../records/lease.js";
import { DEFAULT_TTL_SECONDS, newClaimant, Records } from "../records/records.js";
import { Staging } from "../records/staging.js";
import { defaultCall, type Store, type StoreCall, type StoredRecord } from "../records/store.js";
import type { Claimant, Refusal, StoredResult } from "../records/transitions.js";
import { pauseBeforeRetry } from "../retry.js";

export interface CallOptions<TWrite> {
  /** The namespace of the keys. Changing it makes every key new again. */
  name: string;
  store: Store<TWrite>;
  /** How long a result is replayed. Default 14 days. */
  ttlSeconds?: number;
  /** How long a claim lasts outside Lambda (default 900). On Lambda it can only lengthen the lease. */
  leaseSeconds?: number;
  /** How long to wait for a call that is running with the same key. Default 0. */
  waitSeconds?: number;
  logger?: Logger;
}

export const callRules = {
  name: required(is.name),
  store: required(is.store),
  ttlSeconds: is.ttlSeconds,
  leaseSeconds: is.leaseSeconds,
  waitSeconds: numberFrom(0, 900),
  logger: is.logger,
};

export interface CallContext<TWrite = never> {
  /** The same on every attempt. Pass it to services that take an idempotency key. */
  readonly key: string;
  /** 1 on the first run. */
  readonly attempt: number;
  /** Aborts shortly before Lambda's timeout, or else when the lease ends. */
  readonly signal: AbortSignal;
  readonly logger: ContextLogger;
  /** Stages a write that commits together with the record. */
  readonly transact: (write: TWrite) => void;
}

const MAX_RESERVE_MS = 500;

export class Calls<TWrite> {
  readonly records: Records;
  readonly logger: ContextLogger;

  constructor(readonly options: CallOptions<TWrite>) {
    const { store, name, ttlSeconds = DEFAULT_TTL_SECONDS } = options;
    this.logger = loggerWith(options.logger ?? defaultLogger(name));
    this.records = new Records(store, { ttlSeconds, maxAttempts: Infinity }, this.logger);
  }

  /** Rejects when the store fails, and then nothing may run. */
  async begin(
    key: string,
    fingerprint: string | undefined,
    context: unknown,
  ): Promise<Call<TWrite> | Refusal> {
    const endMs = invocationEndMs(context, Date.now());
    const stopAtMs = stopBefore(endMs);
    // A waiter may turn out to be the runner, so it keeps half of its time for that.
    const waitMs = Math.min((this.options.waitSeconds ?? 0) * 1000, (stopAtMs - Date.now()) / 2);
    const waitUntilMs = Date.now() + waitMs;
    for (let tries = 1; ; tries++) {
      const claimant = this.claimant(key, fingerprint, endMs);
      const claim = await this.records.claim(claimant, () => callUntil(stopAtMs));
      if (claim.kind === "claimed") return new Call(this, claimant, stopAtMs, claim.record);
      if (claim.kind !== "busy" || !(await pauseBeforeRetry(tries, waitUntilMs, Infinity))) return claim;
    }
  }

  /** A call with no key. It writes a record only to carry staged writes. */
  unprotected(context: unknown): Call<TWrite> {
    const endMs = invocationEndMs(context, Date.now());
    return new Call(this, this.claimant(randomUUID(), undefined, endMs), stopBefore(endMs));
  }

  private claimant(key: string, fingerprint: string | undefined, endMs: number): Claimant {
    const { name, leaseSeconds } = this.options;
    return newClaimant({
      name,
      key,
      fingerprint,
      leaseEndsAtMs: leaseEndMs(endMs, leaseSeconds, Date.now()),
    });
  }
}

function stopBefore(endMs: number): number {
  return isLiveSession() ? Infinity : endMs - Math.min(MAX_RESERVE_MS, (endMs - Date.now()) / 10);
}

function callUntil(stopAtMs: number): StoreCall {
  return { deadlineMs: Math.min(stopAtMs, defaultCall().deadlineMs) };
}

export class Call<TWrite> {
  readonly kind = "call";
  readonly ctx: CallContext<TWrite>;
  private readonly staging: Staging<TWrite>;

  constructor(
    private readonly calls: Calls<TWrite>,
    private readonly claimant: Claimant,
    private readonly stopAtMs: number,
    private readonly claim?: StoredRecord,
  ) {
    const logger = loggerWith(calls.logger, { key: claimant.key });
    this.staging = new Staging(calls.options.store, logger);
    let signal: AbortSignal | undefined;
    this.ctx = {
      key: claimant.key,
      attempt: claim?.attempts ?? 1,
      logger,
      transact: this.staging.transact,
      get signal() {
        const leftMs = Math.min(stopAtMs, claimant.leaseEndsAtMs) - Date.now();
        signal ??= AbortSignal.timeout(Math.max(0, Math.floor(leftMs)));
        return signal;
      },
    };
  }

  get isProtected(): boolean {
    return this.claim !== undefined;
  }

  /** Whether Lambda is about to stop the invocation. */
  get isOverdue(): boolean {
    return Date.now() >= this.stopAtMs;
  }

  get hasIgnoredWrites(): boolean {
    return this.staging.hasIgnoredWrites;
  }

  /** Runs the work, and frees the key if it throws. */
  async attempt<T>(work: () => T): Promise<Awaited<T>> {
    try {
      return await work();
    } catch (error) {
      await this.fail(error);
      throw error;
    }
  }

  /** Ends staging, and says whether anything was staged. */
  closeStaging(): boolean {
    return this.staging.close().length > 0;
  }

  /**
   * Records the success. With staged writes it rejects if they may not have committed, and returns a
   * refusal if another call took the key meanwhile. Without them the work stands, whatever the store says.
   */
  async succeed(result: StoredResult): Promise<Refusal | undefined> {
    const { records } = this.calls;
    const { claim, ctx } = this;
    const staged = this.staging.close();
    if (!claim) {
      if (staged.length > 0) await records.commit(this.claimant, staged, this.storeCall);
      return undefined;
    }
    if (result.resultOmitted)
      ctx.logger.warn("the result cannot be replayed", { detail: result.resultOmitted });
    if (staged.length > 0) return this.commit(claim, result, staged);
    try {
      const { written } = await records.complete(claim, result, this.storeCall);
      if (!written) ctx.logger.error("the call outlasted its lease, and another took its key");
    } catch (error) {
      ctx.logger.error("the work is done but not recorded, so a retry could run again", {
        detail: describeError(error),
      });
    }
    return undefined;
  }

  /** Frees the key and drops the staged writes. Never rejects. */
  async fail(error: unknown): Promise<void> {
    this.staging.close();
    if (this.claim)
      await this.calls.records.release(this.claim, { error: describeError(error) }, this.storeCall);
  }

  private async commit(
    claim: StoredRecord,
    result: StoredResult,
    staged: readonly unknown[],
  ): Promise<Refusal | undefined> {
    const { records } = this.calls;
    const outcome = await records
      .completeWith(claim, result, staged, this.storeCall)
      .catch(async (error: unknown) => {
        if (isRefusedWrite(error)) await this.fail(error);
        throw error;
      });
    if (outcome.written) return undefined;
    const refusal = records.refusal(outcome.found, this.claimant);
    if (!refusal) throw new Error("the lease ended before the writes were committed");
    return refusal;
  }

  /** Past the stop the invocation may still be alive, and an unrecorded result is the greater harm. */
  private readonly storeCall = (): StoreCall => (this.isOverdue ? defaultCall() : callUntil(this.stopAtMs));
}
