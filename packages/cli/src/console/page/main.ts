import type { Snapshot } from "../api.js";
import type { FeedEntry } from "../feed.js";
import { createChart } from "./chart.js";
import { call } from "./client.js";
import { refreshDeadLetters } from "./dead-letters.js";
import { byId, element, say } from "./dom.js";
import { lookUp } from "./forms.js";

const POLL_MS = 1000;
const MAX_ROWS = 100;

function outcomeRow({ atMs, outcome, key, messageId, reason, detail }: FeedEntry): HTMLElement {
  const name = element(key ? "button" : "code", "key", key ?? messageId);
  if (key) name.addEventListener("click", () => lookUp(key));
  return element(
    "tr",
    "",
    element("td", "muted", new Date(atMs).toTimeString().slice(0, 8)),
    element("td", outcome, outcome),
    element("td", "", name),
    element("td", "muted", detail ?? reason ?? ""),
  );
}

let addToChart: ((snapshot: Snapshot) => void) | undefined;
let lastNumber = 0;
let listedLetters: number | null = null;
let listing: Promise<void> | undefined;

function show(snapshot: Snapshot): void {
  const { label, waiting, inFlight, deadLetters, totals, outcomes } = snapshot;
  say(byId("target"), label);
  const numbers = {
    waiting,
    "in-flight": inFlight,
    "dead-letters": deadLetters,
    processed: totals?.processed,
    duplicate: totals?.duplicate,
  };
  for (const [id, value] of Object.entries(numbers))
    byId(id).textContent = value?.toLocaleString("en") ?? "–";
  addToChart ??= createChart(byId("chart"), totals !== undefined);
  addToChart(snapshot);

  const rows = byId("outcomes");
  for (const entry of outcomes) rows.prepend(outcomeRow(entry));
  while (rows.children.length > MAX_ROWS) rows.lastElementChild?.remove();
  lastNumber = outcomes.at(-1)?.number ?? lastNumber;
  const idle = totals
    ? "Nothing yet. Send an event."
    : "Outcomes show here in the console that `onceward dev` serves.";
  say(byId("outcomes-note"), lastNumber > 0 ? "" : idle);

  // Listing hides the messages for a moment, so it happens only when their number changes.
  if (deadLetters !== listedLetters && !listing) {
    listedLetters = deadLetters;
    listing = refreshDeadLetters().finally(() => {
      listing = undefined;
    });
  }
}

for (;;) {
  try {
    show(await call<Snapshot>(`snapshot?after=${lastNumber}`));
  } catch (error) {
    say(byId("target"), (error as Error).message, true);
  }
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
