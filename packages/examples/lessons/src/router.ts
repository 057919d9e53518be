import middy from "@middy/core";
import type { APIGatewayProxyEventV2, APIGatewayProxyStructuredResultV2, Context } from "aws-lambda";
import { bodyTooLarge, MAX_BODY_BYTES } from "../../shared/src/input.js";
import { noSuchRoute, problemOf, wrongMethod } from "../../shared/src/problem.js";

export type HttpEvent = APIGatewayProxyEventV2;
export type HttpResult = APIGatewayProxyStructuredResultV2;
export type HttpHandler = (event: HttpEvent, context: Context) => Promise<HttpResult>;

export interface Route {
  methods: string[];
  /** Its named groups become the event's `pathParameters`. */
  path: RegExp;
  handler: HttpHandler;
}

export function bodyOf({ body = "", isBase64Encoded }: HttpEvent): Buffer {
  return Buffer.from(body, isBase64Encoded ? "base64" : "utf8");
}

/** One Lambda handler for all the routes. Every failure is answered as a problem. */
export function router(routes: Route[]): HttpHandler {
  return middy<HttpEvent, HttpResult>(async (event: HttpEvent, context: Context) => {
    const route = routes.find(({ path }) => path.test(event.rawPath));
    if (!route) throw noSuchRoute();
    if (!route.methods.includes(event.requestContext.http.method)) throw wrongMethod(route.methods);
    if (bodyOf(event).length > MAX_BODY_BYTES) throw bodyTooLarge();
    return route.handler({ ...event, pathParameters: route.path.exec(event.rawPath)?.groups }, context);
  }).onError((request) => {
    const { status, headers, body } = problemOf(request.error);
    request.response = { statusCode: status, headers, body };
  });
}
