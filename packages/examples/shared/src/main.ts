// `npm run example -- NAME`
import { once } from "node:events";
import { interruption, print, warn } from "../../../cli/src/terminal.js";
import { exampleNamed } from "./catalog.js";

process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= "true";

function portOf(text: string): number {
  if (/^\d+$/.test(text) && Number(text) <= 65_535) return Number(text);
  throw new Error(`PORT is ${JSON.stringify(text)}: set it to a whole number from 0 to 65535`);
}

const signal = interruption();
const interrupted = once(signal, "abort");
const stops: (() => unknown)[] = [];

try {
  const [given, ...others] = process.argv.slice(2);
  const name = exampleNamed(given);
  if (others.length > 0) throw new Error("give only the example's name; PORT chooses the port");
  const port = portOf(process.env.PORT || "3000");
  const isKeyGiven = Boolean(process.env.ONCEWARD_API_KEY);
  // Loaded late, so that a mistake above is reported without the wait for the AWS SDK.
  const { launch } = await import("./launcher/launch.js");
  const { url, apiKey } = await launch(name, port, (stop) => stops.unshift(stop));
  print(
    `The ${name} example is running at ${url}. Ctrl-C stops it.`,
    `Try the commands in packages/examples/${name}/README.md${isKeyGiven ? "" : ", after:"}`,
    ...(isKeyGiven ? [] : [`  export ONCEWARD_API_KEY=${apiKey}`]),
  );
  await interrupted;
} catch (error) {
  // Ctrl-C also ends a server that is still starting, and that is no fault.
  if (!signal.aborted) {
    warn(`example: ${error instanceof Error ? error.message : error}`);
    process.exitCode = 1;
  }
}
for (const stop of stops) await stop();
// The handlers keep their connections open, as they do on Lambda.
process.exit();
