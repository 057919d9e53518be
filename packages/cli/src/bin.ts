#!/usr/bin/env node
import { CommanderError } from "commander";
import { createProgram } from "./program.js";
import { printJson, warn } from "./terminal.js";

// The SDK's notice about future Node versions would bury each command's own output.
process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= "true";
// A reader such as `head` has gone. Ending as on Ctrl-C lets a command hand back what it holds.
process.stdout.on("error", () => {
  if (!process.emit("SIGINT")) process.exit(0);
});

let isOk = false;
try {
  await createProgram((result) => {
    isOk = result;
  }).parseAsync();
} catch (error) {
  // Commander has already printed its help, or what was wrong with the arguments.
  const isUsage = error instanceof CommanderError;
  isOk = isUsage && error.exitCode === 0;
  const message = isUsage ? error.message : (await import("#operator")).describeError(error);
  if (!isOk && process.argv.includes("--json")) printJson({ error: message });
  if (!isUsage) warn(`onceward: ${message}`);
}
// Open sockets, such as those of a user's worker, must not keep the command alive.
await Promise.all(
  [process.stdout, process.stderr].map((stream) => new Promise((done) => stream.write("", done))),
);
process.exit(isOk ? 0 : 1);
