// Prints the path of a Node 24 binary, the version that the functions deploy on. Installs one if it must.
import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

function node24() {
  if (process.versions.node.startsWith("24.")) return process.execPath;
  const folder = fileURLToPath(new URL("../node_modules/.cache/node24", import.meta.url));
  const isAppleSilicon = process.platform === "darwin" && process.arch === "arm64";
  const name = `node-${isAppleSilicon ? "bin-" : ""}${process.platform}-${process.arch}`;
  const binary = join(folder, "node_modules", name, "bin/node");
  if (!existsSync(binary)) {
    const args = ["install", "--prefix", folder, "--no-save", "--loglevel=error", `${name}@24`];
    execFileSync("npm", args, { stdio: ["ignore", 2, 2] });
  }
  return binary;
}

console.log(node24());
