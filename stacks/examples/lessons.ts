import { createExampleApi } from "./parts.js";

/** All its state is in Redis, so its role needs nothing of AWS but its log. */
export function createLessons(apiKey: sst.Secret): $util.Output<string> {
  return createExampleApi("Lessons", {
    handler: "packages/examples/lessons/src/api.handler",
    // The URL holds Redis's password, and a variable would show it in the function's configuration.
    secrets: [apiKey, new sst.Secret("RedisUrl")],
  });
}
