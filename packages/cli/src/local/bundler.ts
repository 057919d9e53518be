// The process that bundles the functions, and again on each change. Its arguments are a folder and a user's worker.
// It is apart because a watching esbuild can outlive a parent that is killed, and this one is left to stop it.
import { renameSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import type { BuildOptions, BuildResult, Plugin } from "esbuild";
import { describeError } from "#operator";
import { optional } from "../optional.js";
import { type Built, NODE_BUNDLE } from "./bundle.js";
import { packageRoot, serviceFile } from "./service-files.js";

/** The API in front of a user's worker checks events with that worker's key and schema. */
function apiSourceFor(workerFile: string): string {
  const path = (file: string): string => JSON.stringify(file);
  return `
    import * as worker from ${path(workerFile)};
    import { apiFactsOf, warnIfOpaque } from ${path(fileURLToPath(new URL("worker-facts.js", import.meta.url)))};
    import { createApiHandler } from ${path(serviceFile("api/lambda"))};
    warnIfOpaque(worker);
    export const handler = createApiHandler(apiFactsOf(worker));`;
}

/** Lets a worker file in any folder import Onceward and what comes with it, as under a bare `npx`. */
const ownPackages: Plugin = {
  name: "own-packages",
  setup(build) {
    build.onResolve(
      { filter: /^(onceward|zod|@aws-sdk\/[\w-]+)(\/|$)/ },
      async ({ path, pluginData, ...from }) => {
        if (pluginData || from.importer.includes("node_modules")) return undefined;
        const options = { kind: from.kind, pluginData: true };
        const near = await build.resolve(path, { ...options, resolveDir: from.resolveDir });
        return near.errors.length === 0 ? near : build.resolve(path, { ...options, resolveDir: packageRoot });
      },
    );
  },
};

function tell(problem?: string): void {
  if (process.connected) process.send?.({ problem } satisfies Built);
}

function problemOf({ errors: [error] }: BuildResult): string | undefined {
  const place = error?.location ? `${error.location.file}:${error.location.line}: ` : "";
  return error && `the build failed: ${place}${error.text}`;
}

const [outdir, userWorker] = process.argv.slice(2);

const entries: Plugin = {
  name: "entries",
  setup(build) {
    build.onResolve({ filter: /^user-api$/ }, ({ path }) => ({ path, namespace: "generated" }));
    build.onLoad({ filter: /./, namespace: "generated" }, () => ({
      contents: apiSourceFor(String(userWorker)),
      resolveDir: packageRoot,
    }));
    build.onEnd((result) => {
      const problem = problemOf(result);
      // Written here, because esbuild would delete the last good files on a failure. Renamed, so that
      // a starting instance never loads half of one.
      for (const { path, contents } of problem ? [] : (result.outputFiles ?? [])) {
        writeFileSync(`${path}.new`, contents);
        renameSync(`${path}.new`, path);
      }
      tell(problem);
    });
  },
};

const options: BuildOptions = {
  entryPoints: {
    worker: userWorker ?? serviceFile("worker"),
    api: userWorker ? "user-api" : serviceFile("api"),
  },
  outdir,
  write: false,
  ...NODE_BUNDLE,
  // Only a deployed API reads its key from SST.
  external: ["sst/resource"],
  logLevel: "silent",
  plugins: [entries, ownPackages],
};

const disconnected = new Promise((resolve) => process.on("disconnect", resolve));
try {
  const esbuild = await optional("esbuild", () => import("esbuild"));
  const context = await esbuild.context(options);
  await context.watch();
  if (process.connected) await disconnected;
  await context.dispose();
  process.exit();
} catch (error) {
  tell(describeError(error));
}
