// Fills .sst/platform with SST's components and types. It needs the npm registry, and no AWS account.
import { spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

const { version } = JSON.parse(readFileSync("node_modules/sst/package.json", "utf8"));
// npm and SST write these last, so an interrupted install has not got them.
const isInstalled =
  ["node_modules/.package-lock.json", "config.d.ts"].every((file) => existsSync(`.sst/platform/${file}`)) &&
  readFileSync(".sst/platform/version", "utf8").trim() === version;

if (!isInstalled) {
  console.error("Installing SST's platform...");
  const { status } = spawnSync(
    process.execPath,
    ["node_modules/sst/bin/sst.mjs", "install", "--stage", "test"],
    {
      stdio: "inherit",
      // Without the first two, SST downloads Pulumi and Bun, which only a real deployment uses.
      env: { ...process.env, SST_SKIP_DEPENDENCY_CHECK: "1", NO_BUN: "1", SST_TELEMETRY_DISABLED: "1" },
    },
  );
  process.exit(status ?? 1);
}
