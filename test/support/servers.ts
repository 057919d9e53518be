// The emulators come from the built package, which is what `onceward dev` runs.
import { startServer } from "../../dist/cli/src/local/child.js";
import { freePort } from "../../dist/cli/src/local/listen.js";

export { startDynamoDb } from "../../dist/cli/src/local/dynamodb.js";
export { startSqs } from "../../dist/cli/src/local/sqs.js";
export { freePort };

export async function startRedis(options = []) {
  const port = await freePort();
  const args = ["--bind", "127.0.0.1", "--port", String(port), "--save", "", ...options];
  return { url: `redis://127.0.0.1:${port}`, stop: await startServer("redis-server", args, port) };
}
