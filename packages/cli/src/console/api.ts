import { Hono } from "hono";
import { MAX_BODY_BYTES } from "../../../service/src/api/post-events.js";
import { problem } from "../../../service/src/api/problem.js";
import { viewOf } from "../../../service/src/record-view.js";
import { listDeadLetters } from "../operate/dead-letters.js";
import { type Status, statusOf } from "../operate/queues.js";
import { findRecord } from "../operate/records.js";
import { redrive } from "../operate/redrive.js";
import { sendInput, type Totals } from "../operate/send.js";
import type { Target } from "../operate/target.js";
import type { FeedEntry, OutcomeFeed } from "./feed.js";

export interface ConsoleSource {
  /** Asked for on each use, since the local worker can be reloaded. */
  target(): Promise<Target>;
  /** Only `onceward dev` sees outcomes. */
  feed?: OutcomeFeed;
}

export interface Snapshot extends Status {
  label: string;
  totals?: OutcomeFeed["totals"];
  outcomes: FeedEntry[];
}

export interface SendAnswer extends Totals {
  keys: string[];
  errors: string[];
}

const MAX_LETTERS = 200;
const BODY_CHARS = 2000;

export function consoleApi({ target, feed }: ConsoleSource): Hono {
  const app = new Hono();
  let queueOnly: Promise<Target> | undefined;
  // A scan hides what it holds, so two at once would each see a part.
  let lastScan: Promise<unknown> = Promise.resolve();
  const inTurn = <T>(scan: () => Promise<T>): Promise<T> => {
    const result = lastScan.then(scan);
    lastScan = result.catch(() => {});
    return result;
  };

  app.get("/snapshot", async (c) => {
    queueOnly ??= target();
    const place = await queueOnly.catch(target);
    const status = await statusOf(place);
    const outcomes = feed?.after(Number(c.req.query("after") ?? 0)) ?? [];
    return c.json({ ...status, label: place.label, totals: feed?.totals, outcomes } satisfies Snapshot);
  });

  app.post("/inspect", async (c) => c.json(viewOf(await findRecord(await target(), await c.req.text()))));

  app.get("/dead-letters", async (c) =>
    c.json(await inTurn(async () => listDeadLetters(await target(), { limit: MAX_LETTERS }, BODY_CHARS))),
  );

  app.post("/redrive", async (c) => {
    const { id, reason } = Object(await c.req.json());
    if (typeof id !== "string" && typeof reason !== "string") return problem(400, "Name an id or a reason.");
    const filter = typeof id === "string" ? { id, limit: 1 } : { reason };
    return c.json(await inTurn(async () => redrive(await target(), filter)));
  });

  app.post("/send", async (c) => {
    const body = Buffer.from(await c.req.arrayBuffer());
    if (body.length > MAX_BODY_BYTES)
      return problem(413, `At most ${MAX_BODY_BYTES} bytes: use \`onceward send\`.`);
    const keys: string[] = [];
    const errors: string[] = [];
    const totals = await sendInput(await target(), [body], {
      onAccepted: (_line, key) => keys.push(String(key)),
      onRejected: (line, reason) => errors.push(`line ${line}: ${reason}`),
    });
    return c.json({ ...totals, keys, errors } satisfies SendAnswer);
  });
  return app;
}
