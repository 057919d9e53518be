import { createInterface } from "node:readline";
import { viewOf } from "../../../service/src/record-view.js";
import { checkNotRunning, findRecord, forgetRecord } from "../operate/records.js";
import { resolveTarget, type TargetFlags } from "../operate/target.js";
import { print, printable, printFields, printJson } from "../terminal.js";

type Flags = TargetFlags & { json?: boolean; yes?: boolean };

export async function inspect(keyOrEvent: string, flags: Flags): Promise<boolean> {
  const view = viewOf(await findRecord(await resolveTarget(flags), keyOrEvent));
  if (flags.json) printJson(view);
  else {
    const hasLapsed = view.leaseEndsAt !== undefined && Date.parse(view.leaseEndsAt) <= Date.now();
    printFields({
      key: view.key,
      state: hasLapsed ? `${view.state} (its lease is over, so the next delivery takes it)` : view.state,
      attempts: view.attempts,
      "last error": view.lastError,
      message: view.messageId,
      updated: view.updatedAt,
      "lease ends": view.leaseEndsAt,
      expires: view.expiresAt,
    });
  }
  return true;
}

export async function forget(keyOrEvent: string, flags: Flags): Promise<boolean> {
  const target = await resolveTarget(flags);
  const record = await findRecord(target, keyOrEvent);
  checkNotRunning(record);
  const question = `${record.key} is ${record.state} on ${target.label}. Forget it, so that it can run again? [y/N] `;
  if (!flags.yes && !(await confirm(question))) throw new Error("not forgotten: answer y, or give --yes");
  await forgetRecord(target, record);
  if (flags.json) printJson({ key: record.key, forgotten: true });
  else print(`${record.key} is forgotten. The next event with this key runs.`);
  return true;
}

async function confirm(question: string): Promise<boolean> {
  process.stderr.write(printable(question));
  for await (const answer of createInterface({ input: process.stdin }))
    return /^y(es)?$/i.test(answer.trim());
  process.stderr.write("\n");
  return false;
}
