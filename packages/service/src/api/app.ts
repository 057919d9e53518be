import { Logger } from "@aws-lambda-powertools/logger";
import { type Context, Hono } from "hono";
import type { Producer, Store } from "onceward";
import { idempotency } from "onceward/hono";
import { viewOf } from "../record-view.js";
import { MAX_NAME_BYTES } from "../schema.js";
import type { StreamReader } from "../stream-table.js";
import { requireBearer } from "./auth.js";
import { openApiDocument } from "./openapi.js";
import { MAX_BODY_BYTES, postEvents } from "./post-events.js";
import { problem } from "./problem.js";

export interface AppParts {
  /** The worker's name. */
  name: string;
  apiKey: () => Promise<string>;
  producer: Producer;
  /** Where the worker keeps its records. */
  records: Store;
  /** Where the API keeps its answers to requests that had an Idempotency-Key. */
  requests: Store;
  streams: StreamReader;
}

const DEFAULT_PAGE = 100;
const MAX_PAGE = 1000;
const CURSOR = /^[\w#-]{1,200}$/;

export function createApp({ name, apiKey, producer, records, requests, streams }: AppParts): Hono {
  const logger = new Logger({ serviceName: "api" });
  const app = new Hono();

  app.get("/health", (c) => c.json({ status: "ok" }));
  app.get("/openapi.json", (c) => c.json(openApiDocument));
  app.use(requireBearer(apiKey));

  app.post(
    "/events",
    async (c, next) => {
      const isTooLarge = (await c.req.arrayBuffer()).byteLength > MAX_BODY_BYTES;
      return isTooLarge ? problem(413, `A body holds at most ${MAX_BODY_BYTES} bytes.`) : next();
    },
    idempotency({
      name: "onceward-api",
      store: requests,
      // There is one key, so one caller, and it stays the same when the key is rotated.
      caller: () => name,
      // An answer that asks for a retry is not final, or the retry could never get its events in.
      storeWhen: (status, response) => status < 500 && !response.headers.has("Retry-After"),
    }),
    (c) => postEvents(c, producer, c.get("idempotency").key),
  );

  app.get("/events/:key{.+}", async (c) => {
    const key = c.req.param("key");
    const record = isTooLong(key) ? undefined : await records.read({ name, key });
    return record
      ? c.json(viewOf(record))
      : problem(404, "No event with this key has been claimed yet. Write # as %23.");
  });

  app.use("/streams/:id/*", async (c, next) =>
    isTooLong(c.req.param("id")) ? problem(400, `A stream's id is at most ${MAX_NAME_BYTES} bytes.`) : next(),
  );
  app.get("/streams/:id", async (c) => c.json(await streams.counts(c.req.param("id"))));
  app.get("/streams/:id/events", (c) => listEvents(c, streams, c.req.param("id")));

  for (const { path, method } of app.routes.filter((route) => route.method !== "ALL")) {
    app.all(path, () => problem(405, `This route takes ${method}.`, { headers: { Allow: method } }));
  }
  app.notFound(() => problem(404, "There is no such route. /openapi.json lists them."));
  app.onError((error) => {
    logger.error("the request failed", error);
    return problem(503, "The request failed, and may be retried.", { headers: { "Retry-After": "1" } });
  });
  return app;
}

function isTooLong(text: string): boolean {
  return Buffer.byteLength(text) > MAX_NAME_BYTES;
}

async function listEvents(c: Context, streams: StreamReader, id: string): Promise<Response> {
  const limit = Number(c.req.query("limit") ?? DEFAULT_PAGE);
  if (!Number.isInteger(limit) || limit < 1 || limit > MAX_PAGE) {
    return problem(400, `limit must be a whole number from 1 to ${MAX_PAGE}.`);
  }
  const cursor = c.req.query("cursor");
  const after = cursor ? Buffer.from(cursor, "base64url").toString() : undefined;
  if (after !== undefined && !CURSOR.test(after))
    return problem(400, "cursor must be the `next` of an earlier page.");

  const page = await streams.events(id, limit, after);
  // Each event's own text is spliced in, because parsing it would round its long numbers.
  const events = page.events.map(({ key, eventType, sentAtMs, json }) => {
    const head = JSON.stringify({ key, eventType, sentAt: new Date(sentAtMs) });
    return `${head.slice(0, -1)},"event":${json}}`;
  });
  const next = page.next ? `,"next":"${Buffer.from(page.next).toString("base64url")}"` : "";
  return c.body(`{"id":${JSON.stringify(id)},"events":[${events.join(",")}]${next}}`, 200, {
    "Content-Type": "application/json",
  });
}
