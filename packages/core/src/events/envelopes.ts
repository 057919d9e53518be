import { isObject } from "../options.js";

export interface Envelope {
  type: "sns" | "eventbridge";
  /** The whole envelope, parsed. */
  value: Record<string, unknown>;
}

export interface Opened {
  payload: unknown;
  /** Outermost first. */
  envelopes: Envelope[];
  /** Set when the payload is not JSON, and so is left as text. */
  syntaxError?: unknown;
}

export function openBody(body: string, unwrap: boolean, parse: (text: string) => unknown): Opened {
  const envelopes: Envelope[] = [];
  let text: string | undefined = body;
  let payload: unknown;
  for (;;) {
    if (text !== undefined) {
      try {
        payload = parse(text.startsWith("\ufeff") ? text.slice(1) : text);
      } catch (syntaxError) {
        return { payload: text, envelopes, syntaxError };
      }
      text = undefined;
    }
    if (!unwrap || !isObject(payload)) return { payload, envelopes };
    if (payload.Type === "Notification" && "TopicArn" in payload && typeof payload.Message === "string") {
      envelopes.push({ type: "sns", value: payload });
      text = payload.Message;
    } else if ("detail-type" in payload && "source" in payload && isObject(payload.detail)) {
      envelopes.push({ type: "eventbridge", value: payload });
      payload = payload.detail;
    } else {
      return { payload, envelopes };
    }
  }
}

/** S3 sends this once, when a notification is set up. */
export function isS3TestEvent(payload: unknown): boolean {
  return isObject(payload) && payload.Event === "s3:TestEvent" && "Service" in payload && "Bucket" in payload;
}
