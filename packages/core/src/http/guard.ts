// The HTTP rules, apart from any framework: which key, whose, and what each state of its record answers.
import { type Call, type CallOptions, Calls, callRules } from "../calls/calls.js";
import { replayedResult } from "../calls/result.js";
import { describeError, isRefusedWrite } from "../errors.js";
import { hashValue } from "../events/json.js";
import { isPaths, type Paths, pathReader } from "../events/paths.js";
import { is, rule } from "../options.js";
import type { Refusal, StoredResult } from "../records/transitions.js";
import { type Caller, callerOf } from "./caller.js";
import { type HttpKey, isHttpKey, type KeySource } from "./keys.js";
import {
  CONDITION_FAILED,
  IN_FLIGHT,
  MISMATCH,
  notKept,
  type Problem,
  problem,
  STORE_DOWN,
} from "./problems.js";
import { bodyHash, fieldsOf, type HttpRequest, payloadOf } from "./request.js";

export interface GuardOptions<TRequest, TResponse, TWrite> extends CallOptions<TWrite> {
  /** Answer 400 to a request with no key, rather than run it unprotected. */
  required?: boolean;
  /** Names the caller. Default: the front door's verified identity, or else the request's credentials. */
  caller?: (request: TRequest) => string | Promise<string>;
  /** What must be the same on a retry: the query and the body (default), some body paths, or nothing. */
  fingerprint?: boolean | Paths;
  /** Whether a response is final. Default: all but 5xx, 408 and 429. */
  storeWhen?: (status: number, response: TResponse) => boolean;
}

export interface HttpOptions<TRequest, TResponse, TWrite> extends GuardOptions<TRequest, TResponse, TWrite> {
  /** Default `{ header: "Idempotency-Key" }`. */
  key?: HttpKey;
}

export const guardRules = {
  ...callRules,
  required: is.flag,
  caller: is.func,
  fingerprint: rule("true, false or body paths", (value) => typeof value === "boolean" || isPaths(value)),
  storeWhen: is.func,
};

export const httpRules = { ...guardRules, key: isHttpKey };

/** An answer that does not come from running the handler now. */
export type Answer = { kind: "replay"; response: unknown } | { kind: "problem"; problem: Problem };

/** These change nothing, and a CORS preflight never carries a key. */
export function isSafeMethod(method: string): boolean {
  return method === "GET" || method === "HEAD" || method === "OPTIONS";
}

export function isFinalStatus(status: number): boolean {
  return status < 500 && status !== 408 && status !== 429;
}

export class Guard<TRequest, TResponse, TWrite> {
  readonly calls: Calls<TWrite>;

  constructor(
    private readonly options: GuardOptions<TRequest, TResponse, TWrite>,
    private readonly keyOf: KeySource,
  ) {
    this.calls = new Calls(options);
  }

  async begin(request: HttpRequest, native: TRequest): Promise<Call<TWrite> | Answer> {
    const { options } = this;
    const found = await this.keyOf(request);
    if ("invalid" in found) return refuse(problem(400, found.invalid));
    if ("missing" in found) {
      return options.required
        ? refuse(problem(400, found.missing))
        : this.calls.unprotected(request.lambdaContext);
    }
    const caller = options.caller ? named(await options.caller(native)) : callerOf(request);
    const key = hashValue([caller.scope, request.method, request.path, found.key]);
    let content: unknown;
    try {
      content = await this.contentOf(request);
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
      return refuse(problem(400, "The body is nested too deeply."));
    }
    return this.beginWith(key, hashValue([caller.doubt, content]), request.lambdaContext);
  }

  async beginWith(
    key: string,
    fingerprint: string | undefined,
    context: unknown,
  ): Promise<Call<TWrite> | Answer> {
    try {
      const call = await this.calls.begin(key, fingerprint, context);
      return call.kind === "call" ? call : answerOf(call);
    } catch (error) {
      this.calls.logger.error("the store failed, so the request was not run", {
        key,
        detail: describeError(error),
      });
      return refuse(STORE_DOWN);
    }
  }

  /** Returns an answer only when the handler's own response must not be sent. */
  async end(
    call: Call<TWrite>,
    status: number,
    response: TResponse,
    toStored: () => StoredResult | Promise<StoredResult>,
  ): Promise<Answer | undefined> {
    // A success must never go out while its writes are dropped.
    const mustCommit = call.closeStaging() && status < 400;
    if (!mustCommit && !(this.options.storeWhen ?? isFinalStatus)(status, response)) {
      await call.fail(`the response had status ${status}`);
      return undefined;
    }
    const stored = call.isProtected ? await toStored() : {};
    if (call.hasIgnoredWrites) {
      const error = new TypeError(
        "transact must be called before the response is returned, not in its stream",
      );
      await call.fail(error);
      throw error;
    }
    try {
      const refusal = await call.succeed(stored);
      return refusal && answerOf(refusal);
    } catch (error) {
      if (isRefusedWrite(error)) {
        if (error.code === "condition") return refuse(CONDITION_FAILED);
        throw error;
      }
      call.ctx.logger.error("the request's writes were not confirmed", { detail: describeError(error) });
      return refuse(STORE_DOWN);
    }
  }

  private async contentOf(request: HttpRequest): Promise<unknown> {
    const { fingerprint = true } = this.options;
    if (fingerprint === false) return null;
    if (fingerprint !== true && fingerprint !== "body") {
      const values = pathReader(fingerprint)(await payloadOf(request)).map((found) => found.value);
      // Paths that find nothing, as when misspelt, must not let a changed request replay.
      if (values.some((value) => value !== undefined)) return hashValue(values);
    }
    return [fieldsOf(request.query), await bodyHash(request)];
  }
}

/** An unnamed caller would share its responses with every other one. */
function named(caller: unknown): Caller {
  if (typeof caller !== "string" || caller === "")
    throw new TypeError('option "caller" must return a non-empty string');
  return { scope: caller };
}

function refuse(refusal: Problem): Answer {
  return { kind: "problem", problem: refusal };
}

function answerOf({ kind, record }: Refusal): Answer {
  if (kind === "busy") return refuse(IN_FLIGHT);
  if (kind === "mismatch") return refuse(MISMATCH);
  if (record.resultOmitted) return refuse(notKept(record.resultOmitted));
  return { kind: "replay", response: replayedResult(record) };
}
