import type { Redis } from "ioredis";
import { describeError } from "#operator";
import { optional } from "../optional.js";

export async function connectRedis(url: string): Promise<Redis> {
  const { Redis } = await optional("ioredis", () => import("ioredis"));
  const client = new Redis(url, { lazyConnect: true, commandTimeout: 10_000, retryStrategy: () => null });
  let cause: unknown;
  client.on("error", (error) => {
    cause = error;
  });
  // The URL may hold a password, so it stays out of the message.
  await client.connect().catch((error) => {
    throw new Error(`cannot reach Redis: ${describeError(cause ?? error)}`);
  });
  return client;
}
