import type { Outcome } from "onceward";

export interface FeedEntry extends Outcome {
  number: number;
  atMs: number;
}

const MAX_ENTRIES = 100;

/** The latest outcomes of the local stack, and a count of all of them. */
export class OutcomeFeed {
  readonly totals = { processed: 0, duplicate: 0, retried: 0, "dead-lettered": 0, dropped: 0 };
  private readonly entries: FeedEntry[] = [];
  private lastNumber = 0;

  add(outcome: Outcome): void {
    this.totals[outcome.outcome]++;
    this.entries.push({ ...outcome, number: ++this.lastNumber, atMs: Date.now() });
    if (this.entries.length > MAX_ENTRIES) this.entries.shift();
  }

  after(number: number): FeedEntry[] {
    return this.entries.filter((entry) => entry.number > number);
  }
}
