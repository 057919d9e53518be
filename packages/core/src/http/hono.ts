import { isUtf8 } from "node:buffer";
import type { Context, MiddlewareHandler } from "hono";
import type { CallContext } from "../calls/calls.js";
import { MAX_RESULT_BYTES, storedResult, TOO_LARGE } from "../calls/result.js";
import { describeError } from "../errors.js";
import { sha256 } from "../events/key-format.js";
import { checkOptions } from "../options.js";
import type { StoredResult } from "../records/transitions.js";
import { type Answer, Guard, type HttpOptions, httpRules, isSafeMethod } from "./guard.js";
import { keySource } from "./keys.js";
import { REPLAYED_HEADER } from "./problems.js";
import { field, fieldsOf, type HttpRequest } from "./request.js";

/** Part of the record format. */
interface StoredResponse {
  status: number;
  headers: [string, string][];
  body: string;
  encoding: "utf8" | "base64";
}

/** Makes the routes behind it safe to retry. They get `c.get("idempotency")`, with `key` and `transact`. */
export function idempotency<TWrite = never>(
  options: HttpOptions<Context, Response, TWrite>,
): MiddlewareHandler<{ Variables: { idempotency: CallContext<TWrite> } }> {
  checkOptions("idempotency", options, httpRules);
  const guard = new Guard(options, keySource(options.key));

  return async (c, next) => {
    const request = requestOf(c);
    const call = isSafeMethod(request.method)
      ? guard.calls.unprotected(request.lambdaContext)
      : await guard.begin(request, c);
    if (call.kind !== "call") return responseOf(call);
    c.set("idempotency", call.ctx);
    const earlierHeaders = new Headers(c.res.headers);
    await call.attempt(next);
    // Hono has already turned a throw into a response. A thrown redirect is a success.
    if (c.error && c.res.status >= 400) return call.fail(c.error);
    const answer = await guard
      .end(call, c.res.status, c.res, () => toStored(c.res))
      .catch((error: unknown) => {
        discardResponse(c, earlierHeaders);
        throw error;
      });
    if (!answer) return;
    discardResponse(c, earlierHeaders);
    c.res = responseOf(answer);
  };
}

/** Hono copies the old response's headers to a new one, and a Location or a cookie would now be untrue. */
function discardResponse(c: Context, earlierHeaders: Headers): void {
  c.res = undefined;
  c.res = new Response(null, { headers: earlierHeaders });
}

function requestOf(c: Context): HttpRequest {
  const url = new URL(c.req.url);
  let body: ReturnType<HttpRequest["body"]> | undefined;
  return {
    method: c.req.method,
    path: url.pathname,
    query: url.searchParams,
    header: (name) => c.req.header(name),
    body() {
      body ??= readBody(c);
      return body;
    },
    requestContext: field(c.env, "requestContext"),
    lambdaContext: field(c.env, "lambdaContext"),
  };
}

async function readBody({ req }: Context): ReturnType<HttpRequest["body"]> {
  // A copy, so that the route can still read the body in any way it likes.
  if (!req.raw.bodyUsed) return new Uint8Array(await req.raw.clone().arrayBuffer());
  const { formData, arrayBuffer } = req.bodyCache;
  if (!formData || arrayBuffer) return new Uint8Array(await req.arrayBuffer());
  // From a parsed form, Hono would make bytes with a new random boundary each time.
  const fields = new URLSearchParams();
  for (const [name, value] of await req.formData()) {
    fields.append(
      name,
      typeof value === "string" ? value : sha256(new Uint8Array(await value.arrayBuffer())),
    );
  }
  return { parsed: fieldsOf(fields) };
}

async function toStored(response: Response): Promise<StoredResult> {
  const parts: Uint8Array[] = [];
  let size = 0;
  try {
    const reader = response.clone().body?.getReader();
    for (let part = await reader?.read(); part?.value; part = await reader?.read()) {
      parts.push(part.value);
      size += part.value.length;
      if (size <= MAX_RESULT_BYTES) continue;
      // Not awaited: it settles only when the client has read its own copy.
      reader?.cancel().catch(() => {});
      return TOO_LARGE;
    }
  } catch (error) {
    return { resultOmitted: `its body could not be read (${describeError(error)})` };
  }
  const bytes = Buffer.concat(parts);
  const encoding = isUtf8(bytes) && !bytes.includes(0) ? "utf8" : "base64";
  const { status, headers } = response;
  return storedResult({
    status,
    headers: [...headers],
    body: bytes.toString(encoding),
    encoding,
  } satisfies StoredResponse);
}

function responseOf(answer: Answer): Response {
  if (answer.kind === "problem") return new Response(answer.problem.body, answer.problem);
  const { status, headers, body, encoding } = answer.response as StoredResponse;
  return new Response(body === "" ? null : Buffer.from(body, encoding), {
    status,
    headers: [...headers, [REPLAYED_HEADER, "true"]],
  });
}
