import { Hono } from "hono";
import { handle, type LambdaContext, type LambdaEvent } from "hono/aws-lambda";
import { bodyLimit } from "hono/body-limit";
import { bodyTooLarge, MAX_BODY_BYTES } from "./input.js";
import { noSuchRoute, problemOf, wrongMethod } from "./problem.js";

export type LambdaEnv = { Bindings: { lambdaContext: LambdaContext } };
export type ApiHandler = (event: LambdaEvent, context: LambdaContext) => Promise<unknown>;

function respond(error: unknown): Response {
  const { body, status, headers } = problemOf(error);
  return new Response(body, { status, headers });
}

/** Refuses a large body. A route that reads one starts with this. */
export const limitBody = bodyLimit({ maxSize: MAX_BODY_BYTES, onError: () => respond(bodyTooLarge()) });

/** A Lambda handler for the routes that `addRoutes` adds. Every failure is answered as a problem. */
export function honoApi(addRoutes: (app: Hono<LambdaEnv>) => void): ApiHandler {
  const app = new Hono<LambdaEnv>();
  addRoutes(app);
  const routes = app.routes.filter(({ method }) => method !== "ALL");
  for (const path of new Set(routes.map((route) => route.path))) {
    const methods = new Set(routes.filter((route) => route.path === path).map(({ method }) => method));
    app.all(path, () => respond(wrongMethod([...methods])));
  }
  return handle(app.notFound(() => respond(noSuchRoute())).onError(respond));
}
