import type { StandardSchemaV1 } from "@standard-schema/spec";
import { describeError, EventError } from "../errors.js";
import { is, rule } from "../options.js";
import { type Envelope, isS3TestEvent, openBody } from "./envelopes.js";
import { hashValue, mayLoseDigits, parseJson, parseJsonExactly } from "./json.js";
import { joinKey } from "./key-format.js";
import {
  fingerprintFromPaths,
  isPathsOrFunction,
  type KeyParts,
  keyFromParts,
  keyFromPaths,
  type Paths,
} from "./paths.js";

/** How a message body becomes an event and a key. A producer and its worker take the same values. */
export interface EventOptions<TEvent> {
  /** `"messageId"` (the default), `"body"`, body paths, or a function of the event. */
  key?: Paths | ((event: TEvent) => KeyParts);
  /** Any Standard Schema. Its output is the event. */
  schema?: StandardSchemaV1<unknown, TEvent>;
  /** Take events out of SNS and EventBridge envelopes. Default true. */
  unwrap?: boolean;
}

/** `true` or `"body"` for the whole payload, body paths, or a function whose value is hashed. */
export type Fingerprint<TArgs extends unknown[]> = boolean | Paths | ((...args: TArgs) => unknown);

export const eventRules = { key: isPathsOrFunction, schema: is.schema, unwrap: is.flag };

export const isFingerprint = rule(
  "true, false, body paths or a function",
  (value) => typeof value === "boolean" || isPathsOrFunction(value) === undefined,
);

export interface ReadEvent<TEvent> {
  event: TEvent;
  /** The payload before the schema, with every digit. */
  payload: unknown;
  key: string;
  fingerprint?: string;
  envelopes: Envelope[];
}

/** Resolves to nothing for S3's test event, and rejects with an EventError when the body is at fault. */
export type EventReader<TEvent> = (body: string, messageId: string) => Promise<ReadEvent<TEvent> | undefined>;

type Derive<TEvent> = (event: TEvent, payload: unknown) => string;

export function keyDeriver<TEvent>(key: Paths | ((event: TEvent) => KeyParts)): Derive<TEvent> {
  if (typeof key === "function") return guarded("key", (event) => keyFromParts(key(event)));
  const fromPaths = keyFromPaths(key);
  return guarded("key", (_event, payload) => fromPaths(payload));
}

function fingerprintDeriver<TEvent>(fingerprint: Exclude<Fingerprint<[TEvent]>, false>): Derive<TEvent> {
  if (typeof fingerprint === "function")
    return guarded("fingerprint", (event) => hashValue(fingerprint(event)));
  const fromPaths = fingerprintFromPaths(fingerprint);
  return guarded("fingerprint", (_event, payload) => fromPaths(payload));
}

/** Deriving depends on the event alone, so a failure would come back on every retry. */
function guarded<TEvent>(what: "key" | "fingerprint", derive: Derive<TEvent>): Derive<TEvent> {
  return (event, payload) => {
    try {
      return derive(event, payload);
    } catch (error) {
      if (error instanceof EventError) throw error;
      const fault = what === "key" ? "missing-key" : "invalid-event";
      throw new EventError(fault, `no ${what} could be made: ${describeError(error)}`);
    }
  };
}

export function eventReader<TEvent>(
  options: EventOptions<TEvent> & { fingerprint?: Fingerprint<[TEvent]> },
): EventReader<TEvent> {
  const { key = "messageId", schema, unwrap = true, fingerprint } = options;
  const keyOf = key === "messageId" ? undefined : keyDeriver(key);
  const fingerprintOf = fingerprint ? fingerprintDeriver(fingerprint) : undefined;
  const allowsText = !keyOf && !schema;

  return async (body, messageId) => {
    const { payload: plain, envelopes, syntaxError } = openBody(body, unwrap, parseJson);
    if (syntaxError && !allowsText) throw notJson(syntaxError, envelopes.length > 0);
    if (isS3TestEvent(plain)) return undefined;
    const payload = mayLoseDigits(body) ? openBody(body, unwrap, parseJsonExactly).payload : plain;
    const event = schema ? valid(await schema["~standard"].validate(plain)) : (plain as TEvent);
    return {
      event,
      payload,
      envelopes,
      key: keyOf ? keyOf(event, payload) : joinKey([messageId]),
      fingerprint: fingerprintOf?.(event, payload),
    };
  };
}

// The parser's own message quotes the body, and payloads stay out of logs.
function notJson(syntaxError: unknown, isWrapped: boolean): EventError {
  const position = /at position \d+/.exec(String(syntaxError))?.[0];
  const subject = isWrapped ? "the message inside the SNS envelope" : "the body";
  return new EventError("invalid-json", `${subject} is not valid JSON${position ? ` (${position})` : ""}`);
}

const MAX_ISSUES_SHOWN = 3;

function valid<TEvent>(result: StandardSchemaV1.Result<TEvent>): TEvent {
  if (!result.issues) return result.value;
  const issues = result.issues.slice(0, MAX_ISSUES_SHOWN).map(({ path = [], message }) => {
    const names = path.map((step) => String(typeof step === "object" ? step.key : step));
    return names.length > 0 ? `${names.join(".")}: ${message}` : message;
  });
  throw new EventError("invalid-event", issues.join("; ") || "the schema refused the event");
}
