// Runs the curl commands of a Markdown file, and holds each to the `# ` lines below it.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";

const WRITTEN_URL = "http://127.0.0.1:3000";
const SHELL_BLOCK = /^ *```(?:sh|bash)\n([\s\S]*?)^ *```/gm;
const RUNS_CURL = /(^|[|(;&]\s*)curl\s/;
const WRITE_FLAG = /\s(-[a-zA-Z]*[dFTX]|--(data|json|form|upload-file|request))/;

/** A command goes on after a backslash or a pipe, and inside quotes. */
function isUnfinished(command) {
  const unquoted = command.replace(/\\.|'[^']*'|"(?:[^"\\]|\\.)*"|\s#[^\n]*/gs, "");
  return /['"]|[\\|]$/.test(unquoted);
}

function curlCommands(markdown) {
  const commands = [];
  for (const [, block] of markdown.matchAll(SHELL_BLOCK)) {
    let last: { command: string; stated: string[] } | undefined;
    for (const line of block.split("\n").map((raw) => raw.trim())) {
      if (last && isUnfinished(last.command)) last.command += `\n${line}`;
      else if (line === "") last = undefined;
      else if (line.startsWith("#")) last?.stated.push(line.slice(1).trim());
      else {
        last = { command: line, stated: [] };
        commands.push(last);
      }
    }
  }
  return commands.filter(({ command }) => RUNS_CURL.test(command));
}

/** The whole output must match. `...` is any text, and a line break is any white space or none. */
function patternOf(lines) {
  const literal = (part) => part.trim().replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
  const sources = lines.map((line) => line.split("...").map(literal).join("[^]*"));
  return new RegExp(`^${sources.join("\\s*")}$`);
}

/** Also returns the shell's variables, so that `id=$(curl ...)` reaches later commands. */
async function run(command, env, cwd) {
  const script = `set -a -o pipefail\n${command}\nstatus=$?; env -0 >&3; exit $status`;
  const child = spawn("bash", ["-c", script], { cwd, env, stdio: ["ignore", "pipe", "pipe", "pipe"] });
  const [[code], stdout, stderr, variables] = await Promise.all([
    once(child, "close"),
    ...child.stdio.slice(1).map(text),
  ]);
  const pairs = variables.split("\0").flatMap((pair) => (pair ? [pair.split(/=(.*)/s)] : []));
  return { code, stdout: stdout.replaceAll("\r\n", "\n").trim(), stderr, env: Object.fromEntries(pairs) };
}

/** Runs the commands in order against `url`. A read is repeated for up to `lagMs`, since a worker may lag. */
export async function checkReadme(markdownPath, { url, apiKey, cwd, lagMs = 30_000 }) {
  const commands = curlCommands(readFileSync(markdownPath, "utf8").replaceAll(WRITTEN_URL, url));
  expect(commands, `the curl commands of ${markdownPath}`).not.toHaveLength(0);
  let env = { ...process.env, ONCEWARD_API_KEY: apiKey, no_proxy: "127.0.0.1" };
  for (const { command, stated } of commands) {
    expect(stated, `the stated output of: ${command}`).not.toHaveLength(0);
    const pattern = patternOf(stated);
    const untilMs = WRITE_FLAG.test(command) ? 0 : Date.now() + lagMs;
    let result = await run(command, env, cwd);
    while (!pattern.test(result.stdout) && Date.now() < untilMs) {
      await sleep(100);
      result = await run(command, env, cwd);
    }
    expect(result.code, `${command}\n${result.stderr}`).toBe(0);
    expect(result.stdout, command).toMatch(pattern);
    env = result.env;
  }
}
