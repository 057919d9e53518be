import type { Environment } from "../packages/service/src/environment.js";
import { API_TIMEOUT_SECONDS } from "../packages/service/src/queue-plan.js";
import type { Settings } from "../packages/service/src/settings.js";
import { functionDefaults } from "./functions.js";
import { allow, keepRequestRecords } from "./permissions.js";
import type { Tables } from "./tables.js";

export function createApi(queue: sst.aws.Queue, tables: Tables, settings: Settings): sst.aws.ApiGatewayV2 {
  const handler = new sst.aws.Function("ApiHandler", {
    ...functionDefaults,
    handler: "packages/service/src/api.handler",
    timeout: `${API_TIMEOUT_SECONDS} seconds`,
    // A link travels encrypted in the bundle, where a variable would show in the function's configuration.
    link: [new sst.Secret("ApiKey")],
    environment: {
      ONCEWARD_QUEUE_URL: queue.url,
      ONCEWARD_TABLE: tables.records.name,
      ONCEWARD_STREAM_TABLE: tables.streams.name,
    } satisfies Partial<Record<keyof Environment, unknown>>,
    permissions: [
      allow(queue, "sqs:SendMessage"),
      keepRequestRecords(tables.records),
      allow(tables.streams, "dynamodb:Query"),
    ],
  });
  const api = new sst.aws.ApiGatewayV2("Api", {
    // SST's default admits every origin, and the key does not belong in a web page.
    cors: false,
    transform: {
      stage: {
        defaultRouteSettings: {
          throttlingRateLimit: settings.apiRequestsPerSecond,
          throttlingBurstLimit: settings.apiBurst,
        },
      },
    },
  });
  // The function does its own routing, so that a 404 or a 405 is the same here as on the local stack.
  api.route("$default", handler.arn);
  return api;
}
