import { createHash, randomBytes } from "node:crypto";
import type { Redis } from "ioredis";

const LOGIN_SECONDS = 3600;
const COOKIE_PREFIX = "login=";

/** Hashed, so that someone who can read Redis still cannot make a cookie. */
function keyOf(token: string): string {
  return `lessons:login:${createHash("sha256").update(token).digest("hex")}`;
}

/** Returns the value for Set-Cookie. */
export async function logIn(redis: Redis, userId: string, isHttps: boolean): Promise<string> {
  const token = randomBytes(32).toString("base64url");
  await redis.set(keyOf(token), userId, "EX", LOGIN_SECONDS);
  // SameSite keeps another site's forms from posting with the cookie.
  const attributes = `Max-Age=${LOGIN_SECONDS}; Path=/; HttpOnly; SameSite=Lax${isHttps ? "; Secure" : ""}`;
  return `${COOKIE_PREFIX}${token}; ${attributes}`;
}

export async function userOf(redis: Redis, cookies: string[] = []): Promise<string | null> {
  const token = cookies.find((cookie) => cookie.startsWith(COOKIE_PREFIX))?.slice(COOKIE_PREFIX.length);
  return token ? redis.get(keyOf(token)) : null;
}
