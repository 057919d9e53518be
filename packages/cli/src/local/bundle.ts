import { fork } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import type { BuildOptions } from "esbuild";

/** One ES module, in which CommonJS dependencies can still call `require`. */
export const NODE_BUNDLE: BuildOptions = {
  bundle: true,
  platform: "node",
  format: "esm",
  mainFields: ["module", "main"],
  outExtension: { ".js": ".mjs" },
  banner: {
    js: 'import { createRequire as __makeRequire } from "node:module"; const require = __makeRequire(import.meta.url);',
  },
};

/** What the bundler says after each build. */
export interface Built {
  problem?: string;
}

export interface Bundles {
  workerFile: string;
  apiFile: string;
  stop(): Promise<void>;
}

const BUNDLER = fileURLToPath(new URL("bundler.js", import.meta.url));

/** Bundles the functions as a deployment would, then again on each change. `onRebuild` is told of errors. */
export async function watchBundles(
  outdir: string,
  userWorker: string | undefined,
  onRebuild: (problem?: string) => void,
): Promise<Bundles> {
  const child = fork(BUNDLER, userWorker ? [outdir, userWorker] : [outdir], { execArgv: [] });
  const ended = once(child, "exit");
  const stop = async (): Promise<void> => {
    if (child.connected) child.disconnect();
    await ended;
  };
  const { problem }: Built = await Promise.race([
    once(child, "message").then(([built]) => built),
    ended.then(() => ({ problem: "the bundler ended before its first build" })),
  ]);
  if (problem) {
    await stop();
    throw new Error(problem);
  }
  child.on("message", (built: Built) => onRebuild(built.problem));
  return { workerFile: join(outdir, "worker.mjs"), apiFile: join(outdir, "api.mjs"), stop };
}
