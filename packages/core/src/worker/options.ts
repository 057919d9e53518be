import type { SQSClient } from "@aws-sdk/client-sqs";
import type { SQSRecord } from "aws-lambda";
import type { Envelope } from "../events/envelopes.js";
import { type EventOptions, eventRules, type Fingerprint, isFingerprint } from "../events/read-event.js";
import type { ContextLogger, Logger } from "../log.js";
import {
  checkOptions,
  is,
  isObject,
  numberFrom,
  optionError,
  required,
  rule,
  wholeNumber,
} from "../options.js";
import type { Store } from "../records/store.js";
import type { Outcome } from "./outcome.js";

export interface WorkerContext<TWrite = never> {
  /** The same on every attempt. Pass it to services that take an idempotency key. */
  readonly key: string;
  /** 1 on the first run. */
  readonly attempt: number;
  readonly record: SQSRecord;
  /** The SNS and EventBridge envelopes that the event came in, outermost first. */
  readonly envelopes: readonly Envelope[];
  /** Aborts shortly before Lambda's timeout. */
  readonly signal: AbortSignal;
  /** Adds the key and the messageId to each line. */
  readonly logger: ContextLogger;
  /** Stages a write that commits together with the record, after the handler returns. */
  readonly transact: (write: TWrite) => void;
}

export interface Backoff {
  /** The longest delay after a first failure. It doubles with each further one. Default 2. */
  baseSeconds?: number;
  /** Default 900. */
  maxSeconds?: number;
}

export interface WorkerOptions<TEvent, TWrite = never> extends EventOptions<TEvent> {
  /** The namespace of the keys. Changing it makes every event new again. */
  name: string;
  store: Store<TWrite>;
  handle: (event: TEvent, ctx: WorkerContext<TWrite>) => unknown;
  /** Without it, permanent failures are reported as failed, and left to the queue's redrive policy. */
  deadLetterQueueUrl?: string;
  sqs?: SQSClient;
  /** Records, or FIFO groups, in progress at once. Default 100. */
  concurrency?: number;
  /** How long a record is kept. It must outlive its message. Default 14 days. */
  ttlSeconds?: number;
  /** Keeps a claim past the invocation's deadline, for work that can go on after the function is stopped. */
  leaseSeconds?: number;
  /** Runs before giving up. Default 5 with a `deadLetterQueueUrl`, and no limit without. */
  maxAttempts?: number;
  /** `false` leaves the timing of retries to the queue's visibility timeout. */
  backoff?: Backoff | false;
  /** What must be the same whenever the key is. A difference is a permanent failure. */
  fingerprint?: Fingerprint<[TEvent]>;
  /** Skips the claim. Only for handlers whose every effect goes through `ctx.transact`. */
  atomic?: boolean;
  logger?: Logger;
  /** Called once for each record. What it throws is logged and changes nothing. */
  onOutcome?: (outcome: Outcome) => unknown;
}

const MAX_VISIBILITY_SECONDS = 43_200;

export function checkWorkerOptions<TEvent, TWrite>(options: WorkerOptions<TEvent, TWrite>): void {
  checkOptions("createWorker", options, {
    name: required(is.name),
    store: required(is.store),
    handle: required(is.func),
    ...eventRules,
    deadLetterQueueUrl: is.url,
    sqs: is.awsClient,
    concurrency: wholeNumber(1, 10_000),
    ttlSeconds: is.ttlSeconds,
    leaseSeconds: is.leaseSeconds,
    maxAttempts: wholeNumber(1, 1_000_000),
    backoff: rule("false or { baseSeconds, maxSeconds }", (value) => value === false || isObject(value)),
    fingerprint: isFingerprint,
    atomic: is.flag,
    logger: is.logger,
    onOutcome: is.func,
  });
  if (options.backoff) {
    const seconds = numberFrom(0, MAX_VISIBILITY_SECONDS);
    checkOptions("createWorker backoff", options.backoff, { baseSeconds: seconds, maxSeconds: seconds });
    if ((options.backoff.baseSeconds ?? 0) > (options.backoff.maxSeconds ?? Infinity)) {
      throw optionError("createWorker", "backoff", "has a baseSeconds above its maxSeconds");
    }
  }
  if (options.atomic && !options.store.stage) {
    throw optionError("createWorker", "atomic", "needs a store with transactions, such as dynamoStore");
  }
}
