import { join } from "node:path";
import { expect, test } from "vitest";
import { root, start } from "../support/cli.js";

test("sst.config.ts and stacks/ agree with SST's types", async () => {
  const args = [join(root, "node_modules/typescript/bin/tsc"), "-p", "stacks", "--listFiles"];
  const { code, stdout } = await start(process.execPath, args, { cwd: root }).ended;
  expect(stdout.split("\n").filter((line) => line.includes("error TS"))).toEqual([]);
  expect(code).toBe(0);
  for (const file of ["/sst.config.ts", "/stacks/service.ts", "/platform/src/components/aws/function.ts"]) {
    expect(stdout).toContain(file);
  }
});
