import type { Context, MiddlewareHandler } from "hono";
import type { Call, CallContext } from "../calls/calls.js";
import { checkOptions } from "../options.js";
import { responseOf, toStored } from "./fetch-response.js";
import { Guard, type HttpOptions, httpRules, isSafeMethod } from "./guard.js";
import { keySource } from "./keys.js";
import { field, formFields, type HttpRequest } from "./request.js";

/** Makes the routes behind it safe to retry. They get `c.get("idempotency")`, with `key` and `transact`. */
export function idempotency<TWrite = never>(
  options: HttpOptions<Context, Response, TWrite>,
): MiddlewareHandler<{ Variables: { idempotency: CallContext<TWrite> } }> {
  checkOptions("idempotency", options, httpRules);
  const guard = new Guard(options, keySource(options.key));
  const guarded = new WeakSet<Context>();

  return async (c, next) => {
    // A second claim would find the first one running, and its 409 would be stored as the response.
    if (guarded.has(c)) return next();
    if (c.get("idempotency")) throw new TypeError("idempotency: a route can be behind only one of these");
    guarded.add(c);

    const request = requestOf(c);
    const earlierHeaders = new Headers(c.newResponse(null).headers);
    const call = isSafeMethod(request.method)
      ? guard.calls.unprotected(request.lambdaContext)
      : await guard.begin(request, c);
    if (call.kind !== "call") return replaceResponse(c, responseOf(call, earlierHeaders));
    c.set("idempotency", call.ctx);
    await call.attempt(next);
    if (await endIfFailed(c, call)) return;
    const answer = await guard
      .end(call, c.res.status, c.res, () => toStored(c.res, earlierHeaders))
      .catch((error: unknown) => {
        replaceResponse(c, new Response(null, { headers: earlierHeaders }));
        throw error;
      });
    if (answer) replaceResponse(c, responseOf(answer, earlierHeaders));
  };
}

/** Hono has already turned a throw into a response, which `onError` may have given any status. */
async function endIfFailed<TWrite>(c: Context, call: Call<TWrite>): Promise<boolean> {
  const thrownStatus = field(c.error, "getResponse") ? Number(field(c.error, "status")) : 500;
  // A thrown redirect is a success.
  if (c.error ? thrownStatus < 400 && c.res.status < 400 : c.finalized) return false;
  // These come from Hono's timeout(), which leaves the route running, so the claim must stay.
  if (thrownStatus === 408 || thrownStatus === 504) call.closeStaging();
  else await call.fail(c.error ?? "the route returned no response");
  return true;
}

/** Hono would copy the old response's headers over the new one's, and a Location or a cookie may now be untrue. */
function replaceResponse(c: Context, response: Response): void {
  c.res = undefined;
  c.res = response;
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
  return { parsed: await formFields(await req.formData()) };
}
