import type { Needs } from "../../packages/examples/shared/src/catalog.js";
import type { Environment } from "../../packages/examples/shared/src/environment.js";
import { API_TIMEOUT_SECONDS } from "../../packages/service/src/queue-plan.js";
import { functionDefaults } from "../functions.js";
import type { Permission } from "../permissions.js";

export type Variables = Partial<Record<keyof Environment, $util.Input<string>>>;

/** Low, because anybody can call an example's read routes, and the stage's owner pays. */
const THROTTLE = { throttlingRateLimit: 50, throttlingBurstLimit: 100 };

interface ExampleApi {
  handler: string;
  secrets: sst.Secret[];
  environment?: Variables;
  permissions?: Permission[];
}

/** Returns its URL. */
export function createExampleApi(name: string, parts: ExampleApi): $util.Output<string> {
  // With CORS on, API Gateway would drop the app's own CORS headers.
  const api = new sst.aws.ApiGatewayV2(`${name}Api`, {
    cors: false,
    transform: { stage: { defaultRouteSettings: THROTTLE } },
  });
  const { arn } = new sst.aws.Function(`${name}Handler`, {
    ...functionDefaults,
    handler: parts.handler,
    timeout: `${API_TIMEOUT_SECONDS} seconds`,
    link: parts.secrets,
    environment: { EXAMPLE_ORIGIN: api.url, ...parts.environment } satisfies Variables,
    permissions: parts.permissions,
  });
  api.route("$default", arn);
  return api.url;
}

export function createExampleTable(
  name: string,
  { tableKeys }: Required<Pick<Needs, "tableKeys">>,
): sst.aws.Dynamo {
  const [hashKey, rangeKey] = tableKeys;
  const fields = Object.fromEntries(tableKeys.map((key) => [key, "string" as const]));
  return new sst.aws.Dynamo(name, { fields, primaryIndex: { hashKey, rangeKey } });
}
