import type { SQSRecord } from "aws-lambda";
import { backoffSeconds } from "./backoff.js";
import { type Cause, sendDeadLetter } from "./dead-letter.js";
import type { Deadline } from "./deadline.js";
import type { Fate } from "./outcome.js";
import type { WorkerParts } from "./parts.js";

/** One message on its way through an invocation, and the ways in which it can fail. */
export class Delivery<TEvent, TWrite> {
  key?: string;
  fate?: Fate;
  /** The fate that holds if the deadline comes before a final one. */
  fateAtDeadline?: () => Fate;

  constructor(
    readonly record: SQSRecord,
    readonly parts: WorkerParts<TEvent, TWrite>,
    readonly deadline: Deadline,
  ) {}

  get receiveCount(): number {
    return Number(this.record.attributes?.ApproximateReceiveCount) || 1;
  }

  /** Backs off by receives, unless the handler's own failures are known. */
  retry(cause: Cause, failures = this.receiveCount): Fate {
    return {
      outcome: "retried",
      ...cause,
      retryInSeconds: backoffSeconds(this.parts.options.backoff, failures),
    };
  }

  notStarted(): Fate {
    return this.retry({ reason: "deadline", detail: "not started before the invocation's deadline" }, 1);
  }

  /** The message is acknowledged only if the dead-letter queue confirms that it has it. */
  async giveUp({ reason, detail }: Cause): Promise<Fate> {
    const { deadLetters } = this.parts;
    if (!deadLetters || this.deadline.isOver) return { ...this.retry({ reason, detail }), permanent: true };
    const note = { key: this.key, reason, detail };
    const sent = await sendDeadLetter(deadLetters, this.record, note, this.deadline.call().deadlineMs);
    if ("messageId" in sent) return { outcome: "dead-lettered", reason, detail, permanent: true };
    return {
      ...this.retry({ reason, detail: `${detail}; not dead-lettered: ${sent.reason}` }),
      permanent: true,
    };
  }
}
