export interface MiddyRequest<TEvent> {
  event: TEvent;
  context: object;
  response?: unknown;
  error?: unknown;
}

/**
 * Shows what Middy hides from a hook. Returns what is assigned to the response before any error, since
 * Middy wipes it when a later middleware throws. An early response skips the hooks that are left, so
 * `onEarlyResponse` may give a promise to send in its place: Middy returns it, and so Lambda waits for it.
 */
export function watchResponses(
  request: MiddyRequest<unknown>,
  onEarlyResponse: (response: unknown) => Promise<unknown> | undefined,
): unknown[] {
  const responses: unknown[] = [];
  let { response } = request;
  let replacement: Promise<unknown> | undefined;
  Object.defineProperty(request, "response", {
    configurable: true,
    enumerable: true,
    get: () => replacement ?? response,
    set(value) {
      response = value;
      if ("earlyResponse" in request) replacement ??= onEarlyResponse(value);
      else if (request.error === undefined) responses.push(value);
    },
  });
  return responses;
}
