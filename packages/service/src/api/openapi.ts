import { MAX_DEPTH } from "../input/split.js";
import { MAX_EVENT_BYTES, MAX_NAME_BYTES } from "../schema.js";
import { MAX_BODY_BYTES, MAX_EVENTS } from "./post-events.js";

const text = { type: "string" };
const integer = { type: "integer" };
const time = { type: "string", format: "date-time" };
const name = { type: "string", minLength: 1, description: `At most ${MAX_NAME_BYTES} bytes.` };

const ref = (schema: string): object => ({ $ref: `#/components/schemas/${schema}` });
const list = (items: object): object => ({ type: "array", items });
const object = (required: Record<string, object>, optional: Record<string, object> = {}): object => ({
  type: "object",
  required: Object.keys(required),
  properties: { ...required, ...optional },
});
const json = (description: string, schema: object): object => ({
  description,
  content: { "application/json": { schema } },
});
const failure = (description: string): object => ({
  description,
  content: { "application/problem+json": { schema: ref("Problem") } },
});
const inPath = (parameter: string): object => ({ name: parameter, in: "path", required: true, schema: text });
const common = {
  401: failure("The bearer key is absent or wrong."),
  503: failure("A passing fault. Retry."),
};

export const openApiDocument = {
  openapi: "3.1.0",
  info: { title: "Onceward", version: "1" },
  security: [{ bearer: [] }],
  paths: {
    "/health": {
      get: {
        summary: "Is the API up?",
        security: [],
        responses: { 200: json("Yes.", object({ status: text })) },
      },
    },
    "/openapi.json": {
      get: { summary: "This document", security: [], responses: { 200: json("This document.", object({})) } },
    },
    "/events": {
      post: {
        summary: "Queue events",
        description: `At most ${MAX_EVENTS} events and ${MAX_BODY_BYTES} bytes, also after gzip is undone.`,
        parameters: [{ name: "Idempotency-Key", in: "header", schema: { ...text, maxLength: 255 } }],
        requestBody: {
          required: true,
          content: {
            "application/json": { schema: { oneOf: [ref("Event"), list(ref("Event"))] } },
            "application/x-ndjson": { schema: ref("Event") },
          },
        },
        responses: {
          202: json("SQS has every event.", ref("Report")),
          207: json("SQS has some. Send those marked retryable again.", ref("Report")),
          400: failure("The body cannot be read."),
          409: failure("A request with this Idempotency-Key is running."),
          410: failure("The request was carried out, but its answer was too large to replay."),
          413: failure("The body is over a limit. Nothing was queued."),
          415: failure("The Content-Encoding is not gzip."),
          422: failure("Every event is invalid, or the Idempotency-Key was used for another body."),
          ...common,
        },
      },
    },
    "/events/{key}": {
      get: {
        summary: "What became of an event",
        parameters: [inPath("key")],
        responses: { 200: json("Its record.", ref("Record")), 404: failure("Not claimed yet."), ...common },
      },
    },
    "/streams/{id}": {
      get: {
        summary: "A stream's counts",
        parameters: [inPath("id")],
        responses: {
          200: json(
            "The counts. A stream with no events has a total of 0.",
            object({ id: text, total: integer, counts: { type: "object", additionalProperties: integer } }),
          ),
          400: failure("The id is too long."),
          ...common,
        },
      },
    },
    "/streams/{id}/events": {
      get: {
        summary: "A stream's events, oldest first",
        parameters: [
          inPath("id"),
          { name: "limit", in: "query", schema: { ...integer, minimum: 1, maximum: 1000, default: 100 } },
          { name: "cursor", in: "query", description: "The `next` of the page before.", schema: text },
        ],
        responses: {
          200: json(
            "One page. It is the last when it has no `next`.",
            object(
              {
                id: text,
                events: list(object({ key: text, eventType: text, sentAt: time, event: ref("Event") })),
              },
              { next: text },
            ),
          ),
          400: failure("The id, limit or cursor is invalid."),
          ...common,
        },
      },
    },
  },
  components: {
    securitySchemes: { bearer: { type: "http", scheme: "bearer" } },
    schemas: {
      Event: {
        description: `Needs eventType, in stream or at the root. At most ${MAX_EVENT_BYTES} bytes and ${MAX_DEPTH} levels.`,
        ...object(
          { stream: object({ id: { ...name, type: ["string", "number"] } }, { eventType: name }) },
          { eventType: name, data: {} },
        ),
      },
      Report: object({
        accepted: list(object({ index: integer, key: text, messageId: text })),
        rejected: list(object({ index: integer, reason: text, retryable: { type: "boolean" } })),
      }),
      Record: object(
        {
          key: text,
          state: { enum: ["running", "completed", "failed"] },
          attempts: integer,
          updatedAt: time,
          expiresAt: time,
        },
        { lastError: text, messageId: text, leaseEndsAt: time },
      ),
      Problem: object({ type: text, title: text, status: integer, detail: text }),
    },
  },
};
