import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect, onTestFinished, test } from "vitest";
import { root, scratchFolder, start } from "../support/cli.js";
import { ordersWorker } from "../support/orders.js";

const USES_TYPES = `
  import { createWorker, type Store } from "onceward";
  import { dynamoStore } from "onceward/dynamodb";
  import { redisStore } from "onceward/redis";
  import { z } from "zod";
  import type { APIGatewayProxyHandler, SQSHandler } from "aws-lambda";
  import { idempotencySQSWrapper, Providers } from "onceward/compat";
  import { withIdempotency } from "onceward/http";
  import { memoryStore } from "onceward/testing";
  export * as compat from "onceward/compat";
  export * as hono from "onceward/hono";
  export * as http from "onceward/http";
  export * as middy from "onceward/middy";
  export * as testing from "onceward/testing";

  export const handler = createWorker({
    name: "n",
    store: dynamoStore({ tableName: "records" }),
    schema: z.object({ id: z.string() }),
    handle(event, ctx) {
      ctx.transact({ Delete: { TableName: "t", Key: { id: event.id } } });
      // @ts-expect-error: the schema has no such field
      event.other;
    },
  });
  export const store = memoryStore();
  const route: APIGatewayProxyHandler = async () => ({ statusCode: 200, body: "" });
  export const inferred = withIdempotency(route, { name: "n", store });
  export const typed: APIGatewayProxyHandler = inferred;
  export const dropIn = idempotencySQSWrapper({
    handler: async () => {},
    provider: { name: Providers.DynamoDB, region: "us-east-1", tableName: "table" },
    queue: { region: "us-east-1", url: "url" },
  });
  export const handlers: SQSHandler[] = [handler, dropIn];
  export const onRedis = () =>
    createWorker({
      name: "n",
      store: redisStore({ client: { eval() {} } }),
      // @ts-expect-error: Redis has no transactions
      handle: (_event, ctx) => ctx.transact({ Delete: { TableName: "t", Key: {} } }),
    });
  // @ts-expect-error: nor does naming a type of write give it any
  export const withWrites = (): Store<object> => redisStore({ client: { eval() {} } });`;

// What npm sets for this script would point the inner npm at this project.
const env = Object.fromEntries(
  Object.keys(process.env)
    .filter((name) => /^npm_(?!config_(registry|userconfig|cache))/.test(name))
    .map((name) => [name, undefined]),
);

async function run(cwd, command, ...args) {
  const result = await start(command, args, {
    cwd,
    env: { ...env, PORT: "0", AWS_ENDPOINT_URL_DYNAMODB: "" },
  }).ended;
  expect(result.code, result.stdout + result.stderr).toBe(0);
  return result.stdout;
}

test.each([
  [
    "npm pack",
    async (folder) =>
      join(folder, (await run(root, "npm", "pack", "--silent", "--pack-destination", folder)).trim()),
  ],
  // A git URL gives the last commit, not the working tree.
  [
    "a git URL",
    () =>
      `git+${pathToFileURL(root)}#${execFileSync("git", ["rev-parse", "HEAD"], { cwd: root, encoding: "utf8" }).trim()}`,
  ],
])(
  "installed from %s, the library has its types and the command runs",
  async (_name, source) => {
    const folder = scratchFolder({
      "package.json": '{ "type": "module" }',
      "types.ts": USES_TYPES,
      "worker.ts": ordersWorker(),
      "orders.json": '[{"order":{"id":1}},{"order":{"id":1}}]',
    });
    onTestFinished(folder.remove);
    const inFolder = (...command) => run(folder.path, ...command);
    await inFolder("npm", "install", "--prefer-offline", "--no-audit", await source(folder.path));

    await inFolder(
      process.execPath,
      join(root, "node_modules/typescript/bin/tsc"),
      "--strict",
      "--declaration",
      "--module",
      "nodenext",
      "--skipLibCheck",
      "types.ts",
    );
    expect(
      await inFolder(
        process.execPath,
        "-e",
        'import("./types.js").then((m) => console.log(typeof m.handler))',
      ),
    ).toBe("function\n");
    const dev = ["npx", "--no", "onceward", "dev", "--exit", "--send"];
    expect(await inFolder(...dev, "node_modules/onceward/samples/events.ndjson")).toContain(
      "7 processed, 3 duplicate",
    );
    expect(await inFolder(...dev, "orders.json", "--worker", "worker.ts")).toContain(
      "1 processed, 1 duplicate",
    );
  },
  400_000,
);
