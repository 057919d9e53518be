import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import type { Outcome } from "onceward";
import { settings } from "../../../service/src/settings.js";
import { OutcomeFeed } from "../console/feed.js";
import { startConsole } from "../console/server.js";
import { startStack } from "../local/stack.js";
import type { LocalState } from "../local/state.js";
import { statusOf, total } from "../operate/queues.js";
import { openInput, sendInput } from "../operate/send.js";
import { resolveTarget, type Target } from "../operate/target.js";
import { clearProgress, count, interruption, print, printFields, printJson, warn } from "../terminal.js";
import { isClean, sendReporter } from "./send.js";

export interface DevFlags {
  port: number;
  worker?: string;
  fifo?: boolean;
  send?: string;
  exit?: boolean;
  timeout: number;
  json?: boolean;
}

export async function dev(flags: DevFlags): Promise<boolean> {
  const { json, exit } = flags;
  if (exit && !flags.send) throw new Error("--exit needs --send FILE");
  const input = flags.send ? openInput(flags.send) : undefined;
  const signal = interruption();
  const feed = new OutcomeFeed();
  const stack = await startStack({
    port: flags.port,
    settings: { ...settings, fifo: flags.fifo ?? settings.fifo },
    workerFile: flags.worker,
    onOutcome(outcome) {
      feed.add(outcome);
      if (!json) print(outcomeLine(outcome));
      else if (!exit) printJson(outcome);
    },
    onOutput(line) {
      if (!isOutcomeLog(line)) (json ? warn : print)(`  | ${line}`);
    },
    onProblem: warn,
    onReload: () => (json ? warn : print)("reloaded"),
  }).catch((error: unknown) => {
    // Ctrl-C also ends the servers that are starting, and their errors would mislead.
    throw signal.aborted ? new Error("interrupted while starting") : error;
  });
  try {
    const target = (): Promise<Target> => resolveTarget({}, stack.state);
    if (!exit) announce(stack.state, await startConsole({ target, feed, port: 0 }), json);
    if (input) {
      const local = await target();
      const reporter = sendReporter(input);
      const totals = await sendInput(local, input.chunks, { ...reporter, onProgress: undefined }, { signal });
      clearProgress();
      if (totals.stopped) warn(totals.stopped);
      if (exit) {
        const { left, deadLettered } = await drain(local, flags.timeout, signal);
        const { processed, duplicate } = feed.totals;
        const { accepted: sent, rejected } = totals;
        if (left > 0) warn(`${count(left, "event")} still in the queue`);
        if (json)
          printJson({ sent, rejected, processed, duplicate, deadLettered, left, errors: reporter.errors });
        else
          print(
            `${sent} sent, ${rejected} rejected: ${processed} processed, ${duplicate} duplicate, ${deadLettered} dead-lettered`,
          );
        return isClean(totals) && deadLettered === 0 && left === 0;
      }
    }
    if (!signal.aborted) await once(signal, "abort");
    return true;
  } finally {
    await stack.stop();
  }
}

/** Waits until the queue is empty, or has not shrunk for `timeoutSeconds`. */
async function drain(
  target: Target,
  timeoutSeconds: number,
  signal: AbortSignal,
): Promise<{ left: number; deadLettered: number }> {
  let least = Infinity;
  let untilMs = 0;
  for (;;) {
    const status = await statusOf(target);
    const left = total(status);
    if (left < least) [least, untilMs] = [left, Date.now() + timeoutSeconds * 1000];
    if (left === 0 || signal.aborted || Date.now() > untilMs)
      return { left, deadLettered: status.deadLetters ?? 0 };
    await sleep(50);
  }
}

function announce(
  { url, apiKey, variables, isUserWorker }: LocalState,
  consoleUrl: string,
  json?: boolean,
): void {
  const queueUrl = variables.ONCEWARD_QUEUE_URL;
  const dynamoDbUrl = variables.AWS_ENDPOINT_URL_DYNAMODB;
  if (json) {
    printJson({
      url,
      apiKey,
      consoleUrl,
      queueUrl,
      deadLetterQueueUrl: variables.ONCEWARD_DLQ_URL,
      dynamoDbUrl,
    });
    return;
  }
  const curl = `  curl -H 'Authorization: Bearer ${apiKey.replaceAll("'", "'\\''")}' ${url}`;
  print("Onceward is running. Ctrl-C stops it.", "");
  printFields({
    "  API": url,
    "  API key": apiKey,
    "  Console": consoleUrl,
    "  Queue": queueUrl,
    "  DynamoDB": dynamoDbUrl,
  });
  if (isUserWorker)
    print("", "Send a file of your events:", `${curl}/events --data-binary @events.ndjson`, "");
  else {
    print(
      "",
      "Send this twice, then look at its stream:",
      `${curl}/events -d '{"stream":{"id":"1234567890","eventType":"SENT"}}'`,
      `${curl}/streams/1234567890`,
      "",
    );
  }
}

function outcomeLine({
  outcome,
  key,
  messageId,
  attempt = 1,
  reason,
  detail,
  retryInSeconds,
}: Outcome): string {
  const notes = [
    attempt > 1 && `attempt ${attempt}`,
    reason && (detail ? `${reason}: ${detail}` : reason),
    retryInSeconds !== undefined && `back in ${retryInSeconds} s`,
  ].filter(Boolean);
  const time = new Date().toTimeString().slice(0, 8);
  return `${time}  ${outcome.padEnd(13)}  ${key ?? messageId}${notes.length > 0 ? `  (${notes.join(", ")})` : ""}`;
}

/** The worker's own JSON line for an outcome, which would say the same thing twice. */
function isOutcomeLog(line: string): boolean {
  try {
    const { outcome, message, messageId } = JSON.parse(line);
    return messageId !== undefined && outcome !== undefined && outcome === message;
  } catch {
    return false;
  }
}
