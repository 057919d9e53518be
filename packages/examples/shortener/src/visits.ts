// The event that a redirect queues. The producer and the worker must agree on its key and its shape.
import * as z from "zod";
import { CODE_PATTERN } from "./code.js";

export const visitEvents = {
  key: "visitId",
  schema: z.object({ visitId: z.uuid(), code: z.string().regex(CODE_PATTERN) }),
};

export type Visit = z.output<typeof visitEvents.schema>;
