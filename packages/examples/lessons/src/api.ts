import { secret, setting } from "../../shared/src/environment.js";
import { createApp } from "./app.js";
import { openRedis } from "./redis.js";

export const handler = createApp({
  apiKey: secret("ExampleApiKey"),
  origin: setting("EXAMPLE_ORIGIN"),
  redis: openRedis(secret("RedisUrl")),
});
