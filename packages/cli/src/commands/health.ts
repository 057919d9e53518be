import { examine } from "../operate/doctor.js";
import { statusOf } from "../operate/queues.js";
import { smokeTest } from "../operate/smoke.js";
import { missing, resolveTarget, type TargetFlags } from "../operate/target.js";
import { count, print, printFields, printJson } from "../terminal.js";

type Flags = TargetFlags & { json?: boolean };

export async function status(flags: Flags): Promise<boolean> {
  const target = await resolveTarget(flags);
  const counts = await statusOf(target);
  if (flags.json) printJson(counts);
  else {
    printFields({
      target: target.label,
      waiting: counts.waiting,
      "in flight": counts.inFlight,
      delayed: counts.delayed,
      "dead letters": counts.deadLetters ?? "no dead-letter queue",
    });
  }
  return true;
}

export async function doctor(flags: Flags & { ttlSeconds?: number }): Promise<boolean> {
  const findings = await examine(await resolveTarget(flags), flags.ttlSeconds);
  const failures = findings.filter(
    (finding) => finding.status === "problem" || finding.status === "unknown",
  ).length;
  if (flags.json) printJson({ ok: failures === 0, findings });
  else {
    for (const { status: mark, check, detail, fix } of findings) {
      print(`${mark.padEnd(8)} ${check.padEnd(22)} ${detail}`);
      if (fix) print(`${"fix:".padStart(31)} ${fix}`);
    }
    print(failures === 0 ? "No problems found." : `${count(failures, "check")} did not pass.`);
  }
  return failures === 0;
}

export async function smoke(flags: {
  url?: string;
  apiKey?: string;
  timeout: number;
  json?: boolean;
}): Promise<boolean> {
  const target = await resolveTarget({});
  const url = flags.url ?? target.apiUrl;
  if (!url) throw missing(target, "API", "--url");
  if (!URL.canParse(url) || !url.startsWith("http"))
    throw new Error("--url must start with http:// or https://");
  // A key that we found ourselves goes only to the API that it belongs to.
  const isOwnApi = target.apiUrl && new URL(target.apiUrl).origin === new URL(url).origin;
  const apiKey = flags.apiKey ?? (isOwnApi ? target.apiKey : undefined) ?? process.env.ONCEWARD_API_KEY;
  if (!apiKey) throw new Error("no API key is known: set ONCEWARD_API_KEY, or give --api-key");
  const { stream } = await smokeTest(url, apiKey, flags.timeout);
  if (flags.json) printJson({ ok: true, url, stream });
  else print(`ok: one event sent twice had one effect, in stream ${stream}`);
  return true;
}
