import type { DeadLetter } from "../../operate/dead-letters.js";
import type { RedriveResult } from "../../operate/redrive.js";
import { call } from "./client.js";
import { busy, byId, element, say } from "./dom.js";

const note = byId("letters-note");

function redriveButton(label: string, filter: { id: string } | { reason: string }): HTMLButtonElement {
  const button = element("button", "", label);
  button.addEventListener("click", () =>
    busy(button, note, async () => {
      const { redriven, failed } = await call<RedriveResult>("redrive", JSON.stringify(filter));
      await showDeadLetters();
      say(
        note,
        [`${redriven} redriven.`, ...failed.map((failure) => failure.reason)].join(" "),
        failed.length > 0,
      );
    }),
  );
  return button;
}

function letterView({ id, key, messageId, detail = "", body }: DeadLetter): HTMLElement {
  const summary = element(
    "summary",
    "",
    element("code", "", key ?? messageId),
    " ",
    element("span", "muted", detail),
  );
  return element(
    "li",
    "",
    element("details", "", summary, element("pre", "", body)),
    redriveButton("Redrive", { id }),
  );
}

async function showDeadLetters(): Promise<void> {
  const { letters, unseen } = await call<{ letters: DeadLetter[]; unseen: number }>("dead-letters");
  const groups = [...new Set(letters.map((letter) => letter.reason))].map((reason) => {
    const group = letters.filter((letter) => letter.reason === reason);
    const heading = element("h3", "", `${reason} (${group.length})`);
    const header = element(
      "header",
      "",
      heading,
      group.length > 1 ? redriveButton("Redrive all", { reason }) : "",
    );
    return element("div", "group", header, element("ul", "", ...group.map(letterView)));
  });
  byId("letters").replaceChildren(...(groups.length > 0 ? groups : [element("p", "muted", "None.")]));
  if (unseen > 0) say(note, `About ${unseen} more are not shown.`);
}

const refresh = byId<HTMLButtonElement>("refresh");
export function refreshDeadLetters(): Promise<void> {
  return busy(refresh, note, showDeadLetters);
}
refresh.addEventListener("click", () => {
  say(note, "");
  void refreshDeadLetters();
});
