import { Redis } from "ioredis";
import { logger } from "../../shared/src/logger.js";

const TIMEOUT_MS = 5000;

/** Connects on first use. While Redis is down a command fails, rather than wait out the invocation. */
export function openRedis(url: string): Redis {
  // The URL parser's own error would put the password in the log.
  if (!/^rediss?:\/\//.test(url) || !URL.canParse(url))
    throw new Error("the Redis URL must be a valid redis:// or rediss:// URL");
  const redis = new Redis(url, {
    lazyConnect: true,
    connectTimeout: TIMEOUT_MS,
    commandTimeout: TIMEOUT_MS,
    maxRetriesPerRequest: 1,
  });
  return redis.on("error", (error) => logger.warn("the Redis connection failed", { detail: error.message }));
}
