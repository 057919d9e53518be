import { randomUUID } from "node:crypto";
import { describeError, isRefusedWrite } from "../errors.js";
import type { Logger } from "../log.js";
import { isTransient, pauseBeforeRetry } from "../retry.js";
import type { Change, Store, StoreCall, StoredRecord, WriteResult } from "./store.js";
import {
  type Claimant,
  completed,
  decide,
  type Failure,
  isOwnWrite,
  type Policy,
  type Refusal,
  released,
  type StoredResult,
} from "./transitions.js";

/** Each lost round means that somebody else changed the record, so a few are plenty. */
const MAX_ROUNDS = 8;
const COMPLETION_PATIENCE_MS = 5000;

export const DEFAULT_TTL_SECONDS = 14 * 86_400;

/** Asked for each write, so that a release still has time when the write before it used all of its own. */
type NewCall = () => StoreCall;

export type Applicant = Omit<Claimant, "owner">;
export type Claimed = { kind: "claimed"; record: StoredRecord; spent: boolean };

export function newClaimant(applicant: Applicant): Claimant {
  return { owner: randomUUID(), ...applicant };
}

/** Carries the state machine's decisions to a store. */
export class Records {
  constructor(
    private readonly store: Store<never>,
    readonly policy: Policy,
    private readonly logger: Logger,
    private readonly nowMs: () => number = () => Date.now(),
  ) {}

  /** Assumes a new key first, which costs one write. */
  async claim(claimant: Claimant, call: NewCall): Promise<Claimed | Refusal> {
    return this.contend(claimant, async (change, spent) => {
      try {
        return confirmed(change, await this.store.claim(change, call()));
      } catch (error) {
        // The claim may have landed. Left alone it would block the key for a lease and use up an attempt.
        await this.release(change.to, { error: "the store did not confirm the claim", refund: !spent }, call);
        throw error;
      }
    });
  }

  /** Writes the completed record and the staged writes with no claim before them. */
  async commit(claimant: Claimant, staged: readonly unknown[], call: NewCall): Promise<Claimed | Refusal> {
    return this.contend(claimant, async ({ from, to }) => {
      const change = { from, to: completed(to, {}, this.policy, this.nowMs()) };
      return confirmed(change, await this.store.complete(change, call(), staged));
    });
  }

  /** The work is done, so this tries harder than other writes, and keeps the claim even when it rejects. */
  async complete(claim: StoredRecord, result: StoredResult, call: NewCall): Promise<WriteResult> {
    const untilMs = Math.min(call().deadlineMs, Date.now() + COMPLETION_PATIENCE_MS);
    for (let tries = 1; ; tries++) {
      try {
        return await this.writeCompleted(claim, result, [], call);
      } catch (error) {
        if (!isTransient(error) || !(await pauseBeforeRetry(tries, untilMs, Infinity))) throw error;
      }
    }
  }

  /**
   * The work is the staged writes. If one of them is refused this rejects, and the claim is still the
   * caller's to release. On any other failure the claim is released here, with its attempt handed back.
   */
  async completeWith(
    claim: StoredRecord,
    result: StoredResult,
    staged: readonly unknown[],
    call: NewCall,
  ): Promise<WriteResult> {
    try {
      return await this.writeCompleted(claim, result, staged, call);
    } catch (error) {
      if (isRefusedWrite(error)) throw error;
      // The release and a transaction still on its way have the same guard, so at most one of them lands.
      const found = await this.release(claim, { error: describeError(error), refund: true }, call);
      if (found?.owner === claim.owner && found.state === "completed") return { written: true };
      throw error;
    }
  }

  /** Returns the record that stood in the way, if any. Never rejects: a failure only makes a retry wait. */
  async release(claim: StoredRecord, failure: Failure, call: NewCall): Promise<StoredRecord | undefined> {
    const change = { from: claim, to: released(claim, failure, this.policy, this.nowMs()) };
    try {
      const result = confirmed(change, await this.store.release(change, call()));
      return result.written ? undefined : result.found;
    } catch (error) {
      const fields = { key: claim.key, messageId: claim.messageId, detail: describeError(error) };
      this.logger.warn("the claim was not released; the key is free when its lease ends", fields);
      return undefined;
    }
  }

  /** What `found` means to a claimant that lost its record. Nothing, when the key is free again. */
  refusal(found: StoredRecord | undefined, claimant: Claimant): Refusal | undefined {
    const decision = decide(found, claimant, this.policy, this.nowMs());
    return decision.kind === "claim" ? undefined : decision;
  }

  private async writeCompleted(
    claim: StoredRecord,
    result: StoredResult,
    staged: readonly unknown[],
    call: NewCall,
  ): Promise<WriteResult> {
    const change = { from: claim, to: completed(claim, result, this.policy, this.nowMs()) };
    return confirmed(change, await this.store.complete(change, call(), staged));
  }

  private async contend(
    claimant: Claimant,
    write: (change: Change, spent: boolean) => Promise<WriteResult>,
  ): Promise<Claimed | Refusal> {
    let found: StoredRecord | undefined;
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const decision = decide(found, claimant, this.policy, this.nowMs());
      if (decision.kind !== "claim") return decision;
      const result = await write(decision.change, decision.spent);
      if (result.written) return { kind: "claimed", record: decision.change.to, spent: decision.spent };
      found = result.found;
    }
    throw new Error(`the record changed hands ${MAX_ROUNDS} times during one claim`);
  }
}

function confirmed(change: Change, result: WriteResult): WriteResult {
  return !result.written && isOwnWrite(change, result.found) ? { written: true } : result;
}
