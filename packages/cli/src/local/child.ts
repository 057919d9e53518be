import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { LOOPBACK } from "./listen.js";

export interface RunningServer {
  url: string;
  stop(): Promise<void>;
}

// Runs a command until standard input closes, which it does however the parent ends, SIGKILL included.
const SUPERVISOR = `
const child = require("node:child_process").spawn(process.argv[1], process.argv.slice(2), { stdio: ["ignore", 1, 2] });
const stop = () => child.kill("SIGKILL");
child.on("error", (error) => { console.error(error.code); process.exit(1); }).on("exit", () => process.exit(1));
process.stdin.on("close", stop).resume();
for (const name of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(name, stop);`;

const START_TIMEOUT_MS = 90_000;

function hasEnded(child: ChildProcess): boolean {
  return child.exitCode !== null || child.signalCode !== null;
}

function isListening(port: number): Promise<boolean> {
  const socket = connect(port, LOOPBACK);
  return once(socket, "connect")
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}

/** Starts a server that cannot outlive this process, and waits for its port. Returns how to stop it. */
export async function startServer(
  command: string,
  args: string[],
  port: number,
): Promise<() => Promise<void>> {
  const child = spawn(process.execPath, ["-e", SUPERVISOR, "--", command, ...args], { cwd: tmpdir() });
  const closed = once(child, "close");
  let output = "";
  for (const stream of [child.stdout, child.stderr]) {
    stream.on("data", (chunk) => {
      output = (output + chunk).slice(-2000);
    });
  }
  const stop = async (): Promise<void> => {
    child.stdin.destroy();
    await closed;
  };
  for (const untilMs = Date.now() + START_TIMEOUT_MS; !(await isListening(port)); await sleep(50)) {
    if (!hasEnded(child) && Date.now() < untilMs) continue;
    await stop();
    throw new Error(`${command} did not start: ${output.trim().replace(/\s+/g, " ")}`);
  }
  return stop;
}
