import { Resource } from "sst/resource";

/** What `stacks/examples` and the launcher tell an example's functions. */
export interface Environment {
  /** Where clients reach the example, with no slash at the end. */
  EXAMPLE_ORIGIN?: string;
  EXAMPLE_TABLE?: string;
  EXAMPLE_RECORD_TABLE?: string;
  EXAMPLE_QUEUE_URL?: string;
  EXAMPLE_DLQ_URL?: string;
}

export function setting(name: keyof Environment): string {
  const value = process.env[name];
  if (value) return value;
  throw new Error(`${name} is not set: start the example with \`npm run example\`, or deploy it`);
}

const LOCAL_VARIABLES = { ExampleApiKey: "ONCEWARD_API_KEY", RedisUrl: "REDIS_URL" };

/** A linked SST secret when deployed, and a variable from the launcher locally. */
export function secret(name: keyof typeof LOCAL_VARIABLES): string {
  const linked = Resource as unknown as Record<typeof name, { value: string }>;
  return process.env[LOCAL_VARIABLES[name]] || linked[name].value;
}
