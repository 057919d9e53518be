import { connect, createServer } from "node:net";
import { listen } from "../packages/cli/src/local/listen.js";

/** A loopback relay that holds each request for `delayMs`, as a network would. Returns its URL. */
export async function withLatency(url: string, delayMs: number): Promise<string> {
  const { protocol, hostname, port } = new URL(url);
  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ host: hostname, port: Number(port), noDelay: true });
    // Timers of one length fire in order, so the bytes keep theirs.
    client.on("data", (chunk) => setTimeout(() => upstream.write(chunk), delayMs));
    upstream.pipe(client);
    client.on("error", () => {}).on("close", () => upstream.destroy());
    upstream.on("error", () => {}).on("close", () => client.destroy());
  });
  return (await listen(server.unref(), 0)).replace("http:", protocol);
}
