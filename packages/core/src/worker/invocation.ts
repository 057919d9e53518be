import type { SQSBatchResponse, SQSRecord } from "aws-lambda";
import { describeError, EventError, isPermanent } from "../errors.js";
import type { ReadEvent } from "../events/read-event.js";
import { waitUntil } from "../retry.js";
import { isFifo } from "../sqs/client.js";
import { originalOf } from "../sqs/note.js";
import { scheduleRetries } from "./backoff.js";
import type { Deadline } from "./deadline.js";
import { Delivery } from "./delivery.js";
import type { Fate, Outcome } from "./outcome.js";
import type { WorkerParts } from "./parts.js";
import { Report } from "./report.js";
import { Run } from "./run.js";

const DEFAULT_CONCURRENCY = 100;

/** One batch, from its records to its response. */
export class Invocation<TEvent, TWrite> {
  private readonly deliveries: Delivery<TEvent, TWrite>[];
  private readonly fifo: boolean;
  private readonly report: Report;
  /** The first run of each key, whose fate its copies share. */
  private readonly runs = new Map<string, { fingerprint?: string; fate: Promise<Fate> }>();
  private readonly copies: Promise<void>[] = [];

  constructor(
    records: SQSRecord[],
    private readonly parts: WorkerParts<TEvent, TWrite>,
    private readonly deadline: Deadline,
  ) {
    this.deliveries = records.map((record) => new Delivery(record, parts, deadline));
    this.fifo = isFifo(records[0]?.eventSourceARN);
    this.report = new Report(parts.logger, parts.metrics, parts.options.onOutcome);
  }

  async run(): Promise<SQSBatchResponse> {
    const { parts, deadline } = this;
    const lanes = this.lanes();
    await waitUntil(deadline.settleByMs, this.work(lanes));
    deadline.end(this.deliveries.some((delivery) => !delivery.fate));
    this.settleUnfinished(lanes);

    const failed = this.deliveries.filter((delivery) => delivery.fate?.outcome === "retried");
    const retries = failed.map(({ record, fate }) => ({ record, delaySeconds: fate?.retryInSeconds ?? 0 }));
    const pending = this.report.finish();
    if (retries.length > 0 && parts.options.backoff !== false)
      pending.push(scheduleRetries(retries, parts.sqs, deadline, parts.logger));
    if (pending.length > 0) await waitUntil(deadline.returnByMs, Promise.all(pending));
    // SQS can put one message in a batch twice.
    const ids = new Set(failed.map(({ record }) => record.messageId));
    return { batchItemFailures: [...ids].map((itemIdentifier) => ({ itemIdentifier })) };
  }

  /** Each lane runs in order: a FIFO group, or a single record of a standard queue. */
  private lanes(): Delivery<TEvent, TWrite>[][] {
    if (!this.fifo) return this.deliveries.map((delivery) => [delivery]);
    const groups = new Map<string | undefined, Delivery<TEvent, TWrite>[]>();
    for (const delivery of this.deliveries) {
      const id = delivery.record.attributes?.MessageGroupId;
      const group = groups.get(id) ?? [];
      group.push(delivery);
      groups.set(id, group);
    }
    return [...groups.values()];
  }

  /** A record is read and claimed only when a runner is free for it. */
  private async work(lanes: Delivery<TEvent, TWrite>[][]): Promise<void> {
    const waiting = lanes.values();
    const runner = async (): Promise<void> => {
      for (const lane of waiting) {
        for (const delivery of lane) {
          if (this.deadline.hasStopped) return;
          await this.process(delivery);
          if (delivery.fate?.outcome === "retried") break;
        }
      }
    };
    const length = Math.min(lanes.length, this.parts.options.concurrency ?? DEFAULT_CONCURRENCY);
    await Promise.all(Array.from({ length }, runner));
    await Promise.all(this.copies);
  }

  private async process(delivery: Delivery<TEvent, TWrite>): Promise<void> {
    let event: ReadEvent<TEvent> | undefined;
    try {
      event = await this.parts.read(delivery.record.body, originalOf(delivery.record).messageId);
    } catch (error) {
      return this.finish(delivery, await this.unreadable(delivery, error));
    }
    if (!event) return this.finish(delivery, { outcome: "dropped", reason: "s3-test-event" });

    delivery.key = event.key;
    const first = this.runs.get(event.key);
    if (!first) {
      const fate = new Run(delivery, event).start();
      this.runs.set(event.key, { fingerprint: event.fingerprint, fate });
      return this.finish(delivery, await fate);
    }
    const copy = this.follow(delivery, event, first).then((fate) => this.finish(delivery, fate));
    // On a standard queue a copy has nothing behind it, and need not hold a runner while it waits.
    if (this.fifo) await copy;
    else this.copies.push(copy);
  }

  private async unreadable(delivery: Delivery<TEvent, TWrite>, error: unknown): Promise<Fate> {
    const detail = describeError(error);
    if (error instanceof EventError) return delivery.giveUp({ reason: error.fault, detail });
    if (isPermanent(error)) return delivery.giveUp({ reason: "invalid-event", detail });
    // The schema threw rather than answered. An asynchronous one may have met a passing fault.
    return delivery.retry({ reason: "handler-error", detail });
  }

  private async follow(
    delivery: Delivery<TEvent, TWrite>,
    event: ReadEvent<TEvent>,
    first: { fingerprint?: string; fate: Promise<Fate> },
  ): Promise<Fate> {
    delivery.fateAtDeadline = () =>
      delivery.retry({ reason: "deadline", detail: "another copy was still running at the deadline" });
    const { outcome, reason, detail, retryInSeconds, permanent } = await first.fate;
    if (first.fingerprint !== event.fingerprint) return new Run(delivery, event).start();
    // Each copy is a message of its own, and is acknowledged only when the dead-letter queue has it too.
    if (permanent && reason) return delivery.giveUp({ reason, detail: detail ?? reason });
    return outcome === "retried" ? { outcome, reason, detail, retryInSeconds } : { outcome: "duplicate" };
  }

  private finish(delivery: Delivery<TEvent, TWrite>, fate: Fate): void {
    if (!this.deadline.isOver) this.settle(delivery, fate);
  }

  /** Whatever has no fate by now is reported as failed, unless its work is known to be done. */
  private settleUnfinished(lanes: Delivery<TEvent, TWrite>[][]): void {
    let notStarted = 0;
    for (const lane of lanes) {
      let blocker: Fate | undefined;
      for (const delivery of lane) {
        if (blocker) {
          // The same delay as the failure: a FIFO group yields nothing while any of it is hidden.
          const { retryInSeconds } = blocker;
          this.settle(delivery, { outcome: "retried", reason: "held-back", retryInSeconds });
        } else if (!delivery.fate) {
          const fate = delivery.fateAtDeadline?.();
          if (!fate) notStarted++;
          // Thousands of lines, one for each record not started, would take time that is not there.
          this.settle(delivery, fate ?? delivery.notStarted(), fate !== undefined);
        }
        if (delivery.fate?.outcome === "retried") blocker ??= delivery.fate;
      }
    }
    if (notStarted > 0)
      this.parts.logger.warn("records not started before the deadline", { count: notStarted });
  }

  private settle(delivery: Delivery<TEvent, TWrite>, fate: Fate, isLogged = true): void {
    delivery.fate = fate;
    delivery.fateAtDeadline = undefined;
    const { record, key } = delivery;
    const outcome: Outcome = { outcome: fate.outcome, messageId: record.messageId, key };
    if (fate.attempt !== undefined) outcome.attempt = fate.attempt;
    if (fate.reason) outcome.reason = fate.reason;
    if (fate.detail) outcome.detail = fate.detail;
    if (fate.outcome === "retried" && this.parts.options.backoff !== false)
      outcome.retryInSeconds = fate.retryInSeconds;
    if (fate.lostOwnership) outcome.lostOwnership = true;
    this.report.add(outcome, record, isLogged);
  }
}
