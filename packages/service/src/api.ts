import { createApiHandler } from "./api/lambda.js";
import { streamEventSchema } from "./schema.js";
import { settings } from "./settings.js";

export const handler = createApiHandler({
  name: settings.name,
  events: { key: settings.key, schema: streamEventSchema, group: settings.group },
});
