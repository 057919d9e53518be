import { describeError, isPermanent, isRefusedWrite, isRetryLater } from "../errors.js";
import type { ReadEvent } from "../events/read-event.js";
import { secondsUntilLeaseEnds } from "../records/lease.js";
import { newClaimant } from "../records/records.js";
import type { StoredRecord, WriteResult } from "../records/store.js";
import { attemptsSpent, type Claimant, type Failure, type Refusal } from "../records/transitions.js";
import type { Cause } from "./dead-letter.js";
import type { Delivery } from "./delivery.js";
import type { Fate } from "./outcome.js";
import { type Ran, runHandler } from "./run-handler.js";

/** Takes one event from its claim, through its handler, to its record. */
export class Run<TEvent, TWrite> {
  private readonly claimant: Claimant;

  constructor(
    private readonly delivery: Delivery<TEvent, TWrite>,
    private readonly event: ReadEvent<TEvent>,
  ) {
    this.claimant = newClaimant({
      name: delivery.parts.options.name,
      key: event.key,
      fingerprint: event.fingerprint,
      messageId: delivery.record.messageId,
      leaseEndsAtMs: delivery.deadline.leaseEndsAtMs(),
    });
  }

  async start(): Promise<Fate> {
    const { delivery } = this;
    if (delivery.deadline.hasStopped) return delivery.notStarted();
    try {
      // A redelivery always claims: that is what counts attempts, and so ends a crash loop.
      const skipsClaim = delivery.parts.options.atomic && delivery.receiveCount === 1;
      return await (skipsClaim ? this.withoutClaim() : this.withClaim());
    } catch (error) {
      return delivery.retry({ reason: "store-error", detail: describeError(error) });
    }
  }

  private async withoutClaim(): Promise<Fate> {
    const { parts, deadline } = this.delivery;
    const ran = await this.handle(1);
    if (deadline.isOver) return this.delivery.notStarted();
    // A failure needs a record to count it. Claiming one also shows whether the event was a duplicate.
    if ("error" in ran) return this.withClaim(ran);
    try {
      const result = await parts.records.commit(this.claimant, ran.staged, deadline.call);
      if (result.kind !== "claimed") return await this.refused(result);
      return { outcome: "processed", attempt: result.record.attempts };
    } catch (error) {
      if (!isRefusedWrite(error)) throw error;
      return this.withClaim({ error });
    }
  }

  private async withClaim(alreadyRan?: Ran): Promise<Fate> {
    const { delivery } = this;
    const claim = await delivery.parts.records.claim(this.claimant, delivery.deadline.call);
    if (claim.kind !== "claimed") return this.refused(claim);
    const { record } = claim;
    if (claim.spent) {
      return this.giveUp(record, {
        reason: "attempts-spent",
        detail: record.lastError ?? "no error was recorded",
      });
    }
    if (!alreadyRan && delivery.deadline.hasStopped) {
      await this.release(record, { error: "not started before the invocation's deadline", refund: true });
      return delivery.notStarted();
    }
    const ran = alreadyRan ?? (await this.handle(record.attempts));
    // An abort stops the waiting, not the request that was sent, so its claim stays as if it were running.
    if ("error" in ran) return ran.wasAborted ? this.cutOff(record.attempts) : this.fail(record, ran.error);
    return ran.staged.length > 0 ? this.commit(record, ran.staged) : this.complete(record);
  }

  private handle(attempt: number): Promise<Ran> {
    this.delivery.fateAtDeadline = () => this.cutOff(attempt);
    return runHandler(this.delivery, this.event, attempt);
  }

  /** The work may go on after the response, so the claim stays, and the message waits out the lease. */
  private cutOff(attempt: number): Fate {
    const detail = "still running at the invocation's deadline";
    return {
      outcome: "retried",
      attempt,
      reason: "deadline",
      detail,
      retryInSeconds: secondsUntilLeaseEnds(this.claimant),
    };
  }

  private async refused({ kind, record }: Refusal): Promise<Fate> {
    if (kind === "completed") return { outcome: "duplicate" };
    if (kind === "mismatch") {
      const detail = "the key was already used by an event with other content";
      return this.delivery.giveUp({ reason: "fingerprint-mismatch", detail });
    }
    return { outcome: "retried", reason: "running-elsewhere", retryInSeconds: secondsUntilLeaseEnds(record) };
  }

  /** The work is done, so the message is acknowledged whatever the store says: a retry would repeat it. */
  private async complete(claim: StoredRecord): Promise<Fate> {
    const { parts, deadline } = this.delivery;
    const processed: Fate = { outcome: "processed", attempt: claim.attempts };
    const unsaved = (cause: string): Fate => ({
      ...processed,
      reason: "completion-not-saved",
      detail: `the work is done but not recorded, so a duplicate could run again: ${cause}`,
    });
    this.delivery.fateAtDeadline = () => unsaved("the deadline came first");
    try {
      const result = await parts.records.complete(claim, {}, deadline.call);
      return result.written ? processed : { ...processed, lostOwnership: true };
    } catch (error) {
      return unsaved(describeError(error));
    }
  }

  /** The work is the staged writes, so it is done only if they are known to have committed. */
  private async commit(claim: StoredRecord, staged: readonly unknown[]): Promise<Fate> {
    const { parts, deadline } = this.delivery;
    const processed: Fate = { outcome: "processed", attempt: claim.attempts };
    // A thawed handler decided on its writes long ago, and its message has been reported as failed.
    if (deadline.isOver) return this.fail(claim, new Error("the handler ended after its invocation"));
    let result: WriteResult;
    try {
      result = await parts.records.completeWith(claim, {}, staged, deadline.call);
    } catch (error) {
      if (isRefusedWrite(error)) return this.fail(claim, error);
      throw error;
    }
    if (result.written) return processed;
    const refusal = parts.records.refusal(result.found, this.claimant);
    const fate = refusal
      ? await this.refused(refusal)
      : this.delivery.retry(
          { reason: "deadline", detail: "the lease ended before the writes were committed" },
          1,
        );
    return { ...fate, attempt: claim.attempts, lostOwnership: true };
  }

  private async fail(claim: StoredRecord, error: unknown): Promise<Fate> {
    const { delivery } = this;
    const detail = describeError(error);
    if (isPermanent(error)) return this.giveUp(claim, { reason: "permanent-error", detail });
    if (attemptsSpent(claim, delivery.parts.records.policy)) {
      return this.giveUp(claim, { reason: "attempts-spent", detail });
    }
    const reason = isRefusedWrite(error) ? "write-refused" : "handler-error";
    const fate: Fate = isRetryLater(error)
      ? { outcome: "retried", reason: "retry-later", detail, retryInSeconds: error.delaySeconds }
      : delivery.retry({ reason, detail }, claim.attempts - (claim.forgivenAttempts ?? 0));
    return this.releaseAs(fate, claim, { error: detail });
  }

  /** Sends before it releases, so that the record can say whether the message left the queue. */
  private async giveUp(claim: StoredRecord, cause: Cause): Promise<Fate> {
    const fate = await this.delivery.giveUp(cause);
    return this.releaseAs(fate, claim, {
      error: cause.detail,
      deadLettered: fate.outcome === "dead-lettered",
    });
  }

  private async releaseAs(fate: Fate, claim: StoredRecord, failure: Failure): Promise<Fate> {
    const known = { ...fate, attempt: claim.attempts };
    this.delivery.fateAtDeadline = () => known;
    const found = await this.release(claim, failure);
    return found ? { ...known, lostOwnership: true } : known;
  }

  private release(claim: StoredRecord, failure: Failure): Promise<StoredRecord | undefined> {
    const { parts, deadline } = this.delivery;
    return parts.records.release(claim, failure, deadline.call);
  }
}
