// Compiles the published package into dist/.
import { execFileSync } from "node:child_process";
import { chmodSync, cpSync, rmSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
// Setup builds in place, so that a stack running from dist/ keeps its files.
if (!process.argv.includes("--in-place")) rmSync("dist", { recursive: true, force: true });
execFileSync(process.execPath, ["node_modules/typescript/bin/tsc", "-p", "tsconfig.build.json"], {
  stdio: "inherit",
});
cpSync("packages/cli/public", "dist/cli/public", { recursive: true });
chmodSync("dist/cli/src/bin.js", 0o755);
writeFileSync("dist/.built", "");
