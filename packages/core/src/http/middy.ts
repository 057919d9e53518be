import type { Call } from "../calls/calls.js";
import { answerTo } from "../calls/once.js";
import { storedResult } from "../calls/result.js";
import { hashValue } from "../events/json.js";
import { isPaths } from "../events/paths.js";
import { checkOptions, is, optionError, rule } from "../options.js";
import type { Store } from "../records/store.js";
import type { Refusal } from "../records/transitions.js";
import { isRedisClient, type RedisClient } from "../stores/redis/client.js";
import { redisStore } from "../stores/redis/index.js";
import { type Answer, Guard, type GuardOptions, guardRules, isFinalStatus } from "./guard.js";
import { isHeaderName, type KeySource, keySource } from "./keys.js";
import { isHttpEvent, requestOf, resultOf, statusOf } from "./lambda-event.js";
import { type MiddyRequest, watchResponses } from "./middy-request.js";
import { field } from "./request.js";

export interface IdempotentOptions<TEvent, TWrite>
  extends Omit<GuardOptions<TEvent, unknown, TWrite>, "name" | "store" | "ttlSeconds"> {
  /** A Redis client. Give this or `store`. */
  client?: RedisClient;
  store?: Store<TWrite>;
  /** The namespace of the keys. Default "middy". */
  name?: string;
  /** Seconds for which a response is replayed. Default 14 days. */
  ttl?: number;
  /** Key on this body field, or with `true` on the whole body. It wins over `header` and `path`. */
  body?: boolean | string;
  /** Key on this header. It wins over `path`. */
  header?: string;
  /** Key on the request's path, or on its path and query. */
  path?: boolean | "rawPath" | "rawQueryString";
}

type Hook<TEvent> = (request: MiddyRequest<TEvent>) => Promise<unknown>;

/** Middy middleware. With no `body`, `header` or `path`, the key is a SHA-256 of the whole event. */
export function idempotent<TEvent = unknown, TWrite = never>(
  options: IdempotentOptions<TEvent, TWrite>,
): { before: Hook<TEvent>; after: Hook<TEvent>; onError: Hook<TEvent> } {
  checkMiddyOptions(options);
  const { client, ttl, name = "middy" } = options;
  const store = options.store ?? (redisStore({ client: client as RedisClient }) as Store<TWrite>);
  const source = sourceOf(options);
  const guard = new Guard({ ...options, name, store, ttlSeconds: ttl }, source ?? keySource());
  const running = new WeakMap<object, { call: Call<TWrite>; responses: unknown[] }>();

  async function begin(event: TEvent, context: object): Promise<Call<TWrite> | Answer | Refusal> {
    if (looksLikeHttp(event, source)) {
      return source
        ? guard.begin(requestOf(event, context), event)
        : guard.beginWith(hashValue(event), undefined, context);
    }
    // Such events would all share one key, and an HTTP refusal would pass for their success.
    if (source)
      throw new TypeError(
        'idempotent: "body", "header" and "path" need an HTTP event; use createWorker or once',
      );
    return guard.calls.begin(hashValue(event), undefined, context);
  }

  async function finish(
    request: MiddyRequest<TEvent>,
    call: Call<TWrite>,
    response: unknown,
  ): Promise<unknown> {
    running.delete(request);
    // This may be a timeoutEarlyResponse, with the handler still running and half of its writes staged.
    if (call.isOverdue) {
      if (call.closeStaging()) throw new Error("the invocation ran out of time, so its writes were dropped");
      if (!isFinalStatus(statusOf(response))) return response;
    }
    if (!looksLikeHttp(request.event, source)) {
      const refusal = await call.succeed(storedResult(response));
      return refusal ? answerTo(refusal) : response;
    }
    const answer = await guard.end(call, statusOf(response), response, () => storedResult(response));
    return answer ? resultOf(answer, request.event) : response;
  }

  async function onError(request: MiddyRequest<TEvent>): Promise<void> {
    const state = running.get(request);
    running.delete(request);
    // Middy's early timeout leaves the handler running, so its claim must stay.
    if (!state || field(request.error, "cause.package") === "@middy/core") return;
    // The last value is the wipe. One before it came from a handler that returned.
    if (state.responses.length < 2) await state.call.fail(request.error);
    else await finish(request, state.call, state.responses[0]);
  }

  /** Does the work of the hook that a later middleware's early response has skipped. */
  async function finishEarly(
    request: MiddyRequest<TEvent>,
    call: Call<TWrite>,
    response: unknown,
  ): Promise<unknown> {
    if (request.error === undefined) return finish(request, call, response);
    await onError(request);
    if (response === undefined) throw request.error;
    return response;
  }

  return {
    async before(request) {
      const { event, context } = request;
      const call = await begin(event, context);
      if (call.kind !== "call") {
        // Returning undefined would let the handler run. Lambda answers null for it anyway.
        return ("record" in call ? answerTo(call) : resultOf(call, event)) ?? null;
      }
      const responses = watchResponses(request, (response) =>
        running.has(request) ? finishEarly(request, call, response) : undefined,
      );
      running.set(request, { call, responses });
      Object.assign(context ?? {}, { idempotency: call.ctx });
      return undefined;
    },

    async after(request) {
      const state = running.get(request);
      if (state) request.response = await finish(request, state.call, request.response);
    },

    onError,
  };
}

export default idempotent;

/** Events written by hand often have no method. Headers alone prove little: messages have them too. */
function looksLikeHttp(event: unknown, source: KeySource | undefined): boolean {
  const has = (name: string): boolean => field(event, name) !== undefined;
  return isHttpEvent(event) || has("rawPath") || (has("headers") && (source !== undefined || has("body")));
}

function sourceOf({ body, header, path }: IdempotentOptions<never, never>): KeySource | undefined {
  if (body) return keySource({ body: body === true ? "body" : [body] });
  if (header) return keySource({ header });
  if (!path) return undefined;
  // The path is already part of every key's scope.
  return async (request) => ({ key: path === "rawQueryString" ? `?${request.query}` : "path" });
}

function checkMiddyOptions(options: IdempotentOptions<never, never>): void {
  const { ttlSeconds, ...shared } = guardRules;
  checkOptions("idempotent", options, {
    ...shared,
    name: is.name,
    store: is.store,
    client: isRedisClient,
    ttl: ttlSeconds,
    body: rule("true or a body field", (value) => typeof value === "boolean" || isPaths([value])),
    header: isHeaderName,
    path: rule(
      'true, "rawPath" or "rawQueryString"',
      (value) => typeof value === "boolean" || value === "rawPath" || value === "rawQueryString",
    ),
  });
  if (!options.client === !options.store)
    throw optionError("idempotent", "client", 'or "store" is required, not both');
}
