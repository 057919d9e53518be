// How other commands find the running local stack: a file in `.onceward/`, in this folder or one above.
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";

export interface LocalState {
  pid: number;
  url: string;
  apiKey: string;
  /** The functions' environment: endpoints, dummy credentials, queues and tables. */
  variables: Record<string, string>;
  workerBundle: string;
  isUserWorker: boolean;
  workerTimeoutSeconds: number;
  batchWindowSeconds: number;
}

const FOLDER = ".onceward";
const FILE = "local.json";

/** Makes a folder for this process's bundles, out of git's sight. */
export function createWorkFolder(directory: string): string {
  const folder = resolve(directory, FOLDER, String(process.pid));
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  writeFileSync(join(dirname(folder), ".gitignore"), "*\n");
  return folder;
}

/** Leaves the file alone while an earlier stack is running, so that commands keep reaching that one. */
export function publishState(
  directory: string,
  state: LocalState,
  onProblem: (message: string) => void,
): () => void {
  const file = resolve(directory, FOLDER, FILE);
  const earlier = readLive(file);
  if (earlier) {
    onProblem(`another stack is running in this folder, at ${earlier.url}; commands act on that one`);
    return () => {};
  }
  writeFileSync(file, JSON.stringify(state), { mode: 0o600 });
  return () => rmSync(file, { force: true });
}

export function findState(directory = process.cwd()): LocalState | undefined {
  const parent = dirname(directory);
  return readLive(join(directory, FOLDER, FILE)) ?? (parent === directory ? undefined : findState(parent));
}

function readLive(file: string): LocalState | undefined {
  try {
    const state: LocalState = JSON.parse(readFileSync(file, "utf8"));
    // Signal 0 only asks whether the process is there.
    process.kill(state.pid, 0);
    return existsSync(state.workerBundle) ? state : undefined;
  } catch {
    return undefined;
  }
}
