import { randomBytes } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { extname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { getRequestListener } from "@hono/node-server";
import { Hono } from "hono";
import { secureHeaders } from "hono/secure-headers";
import { describeError } from "#operator";
import { requireBearer } from "../../../service/src/api/auth.js";
import { problem } from "../../../service/src/api/problem.js";
import { listen } from "../local/listen.js";
import { type ConsoleSource, consoleApi } from "./api.js";

const TYPES: Record<string, string> = { ".html": "text/html", ".css": "text/css", ".js": "text/javascript" };

/** Every file of the page, by URL path. Nothing else on disk can be asked for. */
function pageFiles(): Map<string, string> {
  const { resolve } = createRequire(import.meta.url);
  const files = new Map([
    ["/uplot.js", resolve("uplot/dist/uPlot.iife.min.js")],
    ["/uplot.css", resolve("uplot/dist/uPlot.min.css")],
  ]);
  for (const relative of ["../../public", "page"]) {
    const folder = fileURLToPath(new URL(relative, import.meta.url));
    for (const name of readdirSync(folder).filter((file) => TYPES[extname(file)])) {
      files.set(name === "index.html" ? "/" : `/${name}`, join(folder, name));
    }
  }
  return files;
}

/** Serves until the process ends. The URL carries the token in its fragment, which browsers never send. */
export async function startConsole(options: ConsoleSource & { port: number }): Promise<string> {
  const token = randomBytes(24).toString("base64url");
  const app = new Hono();
  const server = createServer(getRequestListener(app.fetch, { overrideGlobalObjects: false }));
  const origin = await listen(server, options.port, "give another with --port");
  const { host, port } = new URL(origin);

  // Any site can aim a browser at loopback: by its own name (DNS rebinding), or from its own page.
  app.use(async (c, next) => {
    const asked = c.req.header("host");
    const from = c.req.header("origin");
    if (asked !== host && asked !== `localhost:${port}`)
      return problem(403, "The console answers on loopback only.");
    return from === undefined || from === `http://${asked}`
      ? next()
      : problem(403, "Other sites may not call the console.");
  });
  const none = ["'none'"];
  app.use(
    secureHeaders({
      strictTransportSecurity: false,
      contentSecurityPolicy: {
        defaultSrc: ["'self'"],
        imgSrc: ["data:"],
        frameAncestors: none,
        baseUri: none,
        formAction: none,
      },
    }),
  );
  for (const [path, file] of pageFiles()) {
    const text = readFileSync(file, "utf8");
    app.get(path, (c) => c.body(text, 200, { "Content-Type": `${TYPES[extname(file)]}; charset=utf-8` }));
  }
  app.use(
    "/api/*",
    requireBearer(() => token),
  );
  app.route("/api", consoleApi(options));
  app.onError((error) => problem(400, describeError(error)));
  return `${origin}/#${token}`;
}
