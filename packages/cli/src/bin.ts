#!/usr/bin/env node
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
  const message = (await import("#operator")).describeError(error);
  if (process.argv.includes("--json")) printJson({ error: message });
  warn(`onceward: ${message}`);
}
// Open sockets, such as those of a user's worker, must not keep the command alive.
await Promise.all(
  [process.stdout, process.stderr].map((stream) => new Promise((done) => stream.write("", done))),
);
process.exit(isOk ? 0 : 1);
