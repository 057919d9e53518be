import { randomUUID } from "node:crypto";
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

export const DEFAULT_TTL_SECONDS = 14 * 86_400;

export type Applicant = Omit<Claimant, "owner">;
export type Claimed = { kind: "claimed"; record: StoredRecord; spent: boolean };

export function newClaimant(applicant: Applicant): Claimant {
  return { ...applicant, owner: randomUUID() };
}

/** Carries the state machine's decisions to a store. */
export class Records {
  constructor(
    private readonly store: Store<never>,
    readonly policy: Policy,
    private readonly nowMs: () => number = () => Date.now(),
  ) {}

  /** Assumes a new key first, which costs one write. */
  async claim(claimant: Claimant, call: StoreCall): Promise<Claimed | Refusal> {
    return this.contend(claimant, async (change, spent) => {
      let result: WriteResult;
      try {
        result = confirmed(change, await this.store.claim(change, call));
      } catch (error) {
        // The claim may have landed. Left alone it would block the key for a lease and use up an attempt.
        const failure = { error: "the store did not confirm the claim", refund: !spent };
        await this.release(change.to, failure, call).catch(() => {});
        throw error;
      }
      return result;
    });
  }

  /** Writes the completed record and the staged writes with no claim before them. */
  async commit(claimant: Claimant, staged: readonly unknown[], call: StoreCall): Promise<Claimed | Refusal> {
    return this.contend(claimant, async ({ from, to }) => {
      const change = { from, to: completed(to, {}, this.policy, this.nowMs()) };
      return confirmed(change, await this.store.complete(change, call, staged));
    });
  }

  async complete(
    claim: StoredRecord,
    result: StoredResult,
    staged: readonly unknown[],
    call: StoreCall,
  ): Promise<WriteResult> {
    const change = { from: claim, to: completed(claim, result, this.policy, this.nowMs()) };
    return confirmed(change, await this.store.complete(change, call, staged));
  }

  async release(claim: StoredRecord, failure: Failure, call: StoreCall): Promise<WriteResult> {
    const change = { from: claim, to: released(claim, failure, this.policy, this.nowMs()) };
    return confirmed(change, await this.store.release(change, call));
  }

  /** What `found` means to a claimant that lost its record. Nothing, when the key is free again. */
  refusal(found: StoredRecord | undefined, claimant: Claimant): Refusal | undefined {
    const decision = decide(found, claimant, this.policy, this.nowMs());
    return decision.kind === "claim" ? undefined : decision;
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
