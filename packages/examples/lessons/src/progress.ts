import type { Redis } from "ioredis";
import { Problem } from "../../shared/src/problem.js";

/** Keeps a user's list small enough for one reply. */
const MAX_LESSONS = 1000;

// A script, so that nothing comes between the count and the write. ARGV: slug, time, most lessons.
const COMPLETE = `
if redis.call("HEXISTS", KEYS[1], ARGV[1]) == 0 and redis.call("HLEN", KEYS[1]) >= tonumber(ARGV[3]) then
  return 0
end
redis.call("HSET", KEYS[1], ARGV[1], ARGV[2])
return 1`;

function keyOf(userId: string): string {
  return `lessons:completed:${userId}`;
}

/** Each slug with the time at which it was last completed. */
export function completedLessons(redis: Redis, userId: string): Promise<Record<string, string>> {
  return redis.hgetall(keyOf(userId));
}

/** Returns the time that it recorded. */
export async function completeLesson(redis: Redis, userId: string, slug: string): Promise<string> {
  const time = new Date().toISOString();
  if (await redis.eval(COMPLETE, 1, keyOf(userId), slug, time, MAX_LESSONS)) return time;
  throw new Problem(422, `A user can complete at most ${MAX_LESSONS} lessons.`);
}
