import { execFileSync } from "node:child_process";
import { createServer } from "node:net";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { servers } from "../../../../test/support/aws.js";
import { root, scratchFolder, start } from "../../../../test/support/cli.js";
import { checkReadme } from "../../../../test/support/readme.js";
import { freePort, listen } from "../../../cli/src/local/listen.js";
import { catalog } from "../src/catalog.js";

const RUNNING = /running at (\S+)\. /;

/** As `npm run example` does, in a process group of its own. */
function launch(name, env = {}) {
  const args = [join(root, "node_modules/.bin/tsx"), "packages/examples/shared/src/main.ts", name];
  const launcher = start(process.execPath, args, {
    cwd: root,
    detached: true,
    env: { PORT: "0", REDIS_URL: "", ONCEWARD_API_KEY: "", ...env },
  });
  onTestFinished(() => launcher.stop());
  return launcher;
}

function commandsOf({ child }) {
  const lines = execFileSync("ps", ["-A", "-ww", "-o", "pgid=,stat=,args="], { encoding: "utf8" }).split(
    "\n",
  );
  return lines.filter((line) => new RegExp(`^ *${child.pid} +[^Z ]`).test(line)).join("\n");
}

test.each(Object.keys(catalog))("%s: each curl line of the README gives what it says", async (name) => {
  const folder = scratchFolder();
  onTestFinished(folder.remove);
  const launcher = launch(name, { ONCEWARD_API_KEY: "local-key" });
  const [, url] = await launcher.waitFor(RUNNING);
  await checkReadme(join(root, "packages/examples", name, "README.md"), {
    url,
    apiKey: "local-key",
    cwd: folder.path,
  });
  expect(launcher.output.stdout).not.toContain("local-key");
  // The suite's DynamoDB is in the environment, so Redis is the only server left to start.
  expect(commandsOf(launcher).includes("redis-server")).toBe(name === "lessons");
  expect(commandsOf(launcher)).not.toContain("DynamoDBLocal");

  expect(await launcher.stop("SIGTERM")).toMatchObject({ code: 0, stderr: "" });
  await expect.poll(() => commandsOf(launcher)).toBe("");
});

test("starts its own DynamoDB, prints a key that works, and leaves nothing after Ctrl-C", async () => {
  const port = await freePort();
  const launcher = launch("todos", { AWS_ENDPOINT_URL_DYNAMODB: "", PORT: String(port) });
  const [, key] = await launcher.waitFor(/export ONCEWARD_API_KEY=(\w+)\n/);
  const created = await fetch(`http://127.0.0.1:${port}/todos`, {
    method: "POST",
    headers: { Authorization: `Bearer ${key}` },
    body: '{"description":"one"}',
  });
  expect(created.status).toBe(201);
  expect(commandsOf(launcher)).toContain("DynamoDBLocal");

  process.kill(-launcher.child.pid, "SIGINT");
  expect((await launcher.ended).stderr).toBe("");
  await expect.poll(() => commandsOf(launcher)).toBe("");
});

test("uses the Redis at REDIS_URL, and then needs no redis-server", async () => {
  const launcher = launch("lessons", { REDIS_URL: servers.redis, PATH: "", ONCEWARD_API_KEY: "key" });
  const [, url] = await launcher.waitFor(RUNNING);
  const login = await fetch(`${url}/login?userId=1`, {
    headers: { Authorization: "Bearer key" },
    redirect: "manual",
  });
  expect(login.status).toBe(303);
});

async function expectOneLine(launcher, pattern) {
  const { code, stdout, stderr } = await launcher.ended;
  expect({ code, stdout, lines: stderr.trimEnd().split("\n") }).toEqual({
    code: 1,
    stdout: "",
    lines: [expect.stringMatching(pattern)],
  });
}

test.each([
  ["an unknown name", "notes", {}, /no example "notes": choose from todos, shortener, greetings, lessons/],
  ["a bad port", "todos", { PORT: "http" }, /PORT is "http": set it to a whole number/],
  ["no redis-server", "lessons", { PATH: "" }, /redis-server was not found: .* or set REDIS_URL/],
])("gives one line with the fix for %s", (_fault, name, env, pattern) =>
  expectOneLine(launch(name, env), pattern),
);

test("gives one line with the fix for a busy port", async () => {
  const other = createServer();
  onTestFinished(() => void other.close());
  const PORT = new URL(await listen(other, 0)).port;
  await expectOneLine(launch("todos", { PORT }), /is in use: .* set PORT/);
});
