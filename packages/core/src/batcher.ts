export interface BatchJob {
  deadlineMs: number;
  /** Jobs that share a lock are never in flight together. */
  locks?: readonly string[];
  /** How many of a request's slots the job takes. Default 1. */
  slots?: number;
  bytes?: number;
}

interface BatcherOptions<TJob, TResult> {
  maxSlots: number;
  maxBytes?: number;
  maxRequests?: number;
  /** Returns one result for each job, in order. A rejection fails them all. */
  send(jobs: TJob[], deadlineMs: number): Promise<TResult[]>;
}

interface Waiting<TJob, TResult> {
  job: TJob;
  resolve(result: TResult): void;
  reject(error: unknown): void;
}

/** Puts the jobs added in one turn of the event loop into shared requests. It never waits to fill one. */
export class Batcher<TJob extends BatchJob, TResult> {
  private waiting: Waiting<TJob, TResult>[] = [];
  private readonly locked = new Set<string>();
  private requests = 0;
  private scheduled = false;

  constructor(private readonly options: BatcherOptions<TJob, TResult>) {}

  add(job: TJob): Promise<TResult> {
    return new Promise((resolve, reject) => {
      this.waiting.push({ job, resolve, reject });
      this.schedule();
    });
  }

  private schedule(): void {
    if (this.scheduled || this.waiting.length === 0) return;
    this.scheduled = true;
    setImmediate(() => {
      this.scheduled = false;
      this.flush();
    });
  }

  private flush(): void {
    const { maxSlots, maxBytes = Infinity, maxRequests = Infinity } = this.options;
    const left: Waiting<TJob, TResult>[] = [];
    const nowMs = Date.now();
    let batch: Waiting<TJob, TResult>[] = [];
    let usedSlots = 0;
    let usedBytes = 0;
    for (const entry of this.waiting) {
      const { locks = [], slots = 1, bytes = 0, deadlineMs } = entry.job;
      if (deadlineMs <= nowMs) {
        entry.reject(new Error("no time was left for the call"));
        continue;
      }
      if (locks.some((lock) => this.locked.has(lock))) {
        left.push(entry);
        continue;
      }
      if (batch.length > 0 && (usedSlots + slots > maxSlots || usedBytes + bytes > maxBytes)) {
        void this.send(batch);
        [batch, usedSlots, usedBytes] = [[], 0, 0];
      }
      if (this.requests >= maxRequests) {
        left.push(entry);
        continue;
      }
      for (const lock of locks) this.locked.add(lock);
      batch.push(entry);
      usedSlots += slots;
      usedBytes += bytes;
    }
    this.waiting = left;
    if (batch.length > 0) void this.send(batch);
  }

  private async send(batch: Waiting<TJob, TResult>[]): Promise<void> {
    this.requests++;
    const jobs = batch.map((entry) => entry.job);
    try {
      const results = await this.options.send(jobs, Math.max(...jobs.map((job) => job.deadlineMs)));
      for (const [index, result] of results.entries()) batch[index]?.resolve(result);
    } catch (error) {
      for (const entry of batch) entry.reject(error);
    }
    this.requests--;
    for (const job of jobs) for (const lock of job.locks ?? []) this.locked.delete(lock);
    this.schedule();
  }
}
