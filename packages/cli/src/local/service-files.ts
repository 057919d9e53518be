import { existsSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { warn } from "../terminal.js";

export const packageRoot = dirname(createRequire(import.meta.url).resolve("onceward/package.json"));

const compiledFile = (name: string): string => join(packageRoot, "dist/service/src", `${name}.js`);

/** A file of the service: its source in a clone, so that edits reload, and its compiled form once installed. */
export function serviceFile(name: string): string {
  const source = join(packageRoot, "packages/service/src", `${name}.ts`);
  return existsSync(source) ? source : compiledFile(name);
}

/** With no stack to ask, the command goes by the key and the schema that were compiled into it. */
export function warnIfServiceChanged(): void {
  const changed = ["settings", "schema"].find(
    (name) => statSync(serviceFile(name)).mtimeMs > statSync(compiledFile(name)).mtimeMs,
  );
  if (changed) warn(`${changed}.ts has changed since this command was built: run \`npm run build\``);
}
