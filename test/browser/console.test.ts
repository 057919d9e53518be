import { existsSync, readFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { newQueues, sendMessage } from "../support/aws.js";
import { root, startCli, startDev } from "../support/cli.js";
import { ndjson, ordersWorker } from "../support/orders.js";

const onPath = (name) => process.env.PATH.split(delimiter).map((folder) => join(folder, name));
const executablePath =
  process.env.CHROMIUM ?? ["chromium", "chromium-browser", "google-chrome"].flatMap(onPath).find(existsSync);
if (!executablePath)
  throw new Error("Chromium is needed: run `sudo apt-get install chromium`, or set CHROMIUM to its path");
const browser = await chromium.launch({
  executablePath,
  args: ["--disable-gpu", "--disable-quic", "--disable-background-networking"],
});
afterAll(() => browser.close());

async function open(url, options = {}) {
  const page = await browser.newPage({ viewport: { width: 1200, height: 900 }, ...options });
  const trouble = [];
  page.on("pageerror", (error) => trouble.push(error.message));
  page.on(
    "console",
    (message) => /Content Security Policy/.test(message.text()) && trouble.push(message.text()),
  );
  page.on(
    "request",
    (request) => request.url().startsWith(new URL(url).origin) || trouble.push(request.url()),
  );
  await page.goto(url);
  return {
    page,
    trouble,
    textOf: (selector) => expect.poll(() => page.locator(selector).innerText()),
    screenshot: (name) =>
      page.screenshot({ path: join(root, "test-results", `${name}.png`), fullPage: true }),
  };
}

test("send, find the dead letter, mend the handler, redrive, and see it completed once", async () => {
  const files = { "worker.ts": ordersWorker({ broken: "CHF", message: "no exchange rate for CHF" }) };
  const dev = await startDev({ files, args: ["--worker", "worker.ts"] });
  onTestFinished(dev.stop);
  const { page, trouble, textOf, screenshot } = await open(dev.consoleUrl);
  const click = (name) => page.getByRole("button", { name, exact: true }).click();
  const orders = (from, count) =>
    Array.from({ length: count }, (_, n) => ({ order: { id: `order-${from + n}`, currency: "EUR" } }));
  const send = (events, button) =>
    page
      .getByLabel("Send an event")
      .fill(ndjson(events))
      .then(() => click(button));

  for (const [round, count] of [40, 120, 60].entries()) {
    await send(orders(round * 200, count), "Send");
    await textOf("#processed").toBe(String([40, 160, 220][round]));
  }
  await send([{ order: { id: "order-1041", currency: "CHF" } }], "Send");
  await textOf("#letters").toMatch(/permanent-error \(1\)\s+order-1041 no exchange rate for CHF/);
  await send(orders(1042, 1), "Send twice");
  await textOf("#duplicate").toBe("1");
  await page.locator("#outcomes").getByRole("button", { name: "order-1041" }).click();
  await textOf("#record").toMatch(/State\s+failed/);
  expect(await page.locator("#chart canvas").count()).toBe(1);
  await screenshot("console");

  dev.folder.write("worker.ts", ordersWorker());
  await dev.process.waitFor(/reloaded/);
  await click("Redrive");
  await textOf("#processed").toBe("222");
  await textOf("#letters").toBe("None.");
  await click("Look up");
  await textOf("#record").toMatch(/State\s+completed\s+Attempts\s+2/);
  expect(readFileSync(join(dev.folder.path, "effects.log"), "utf8").match(/order-1041/g)).toHaveLength(1);
  expect(trouble).toEqual([]);
});

test("on any queue, message text stays text, and the page needs its token", async () => {
  const { queueUrl, deadLetterQueueUrl } = await newQueues();
  const markup = '<img src="x" onerror="document.title=1"><b>bold</b>';
  const note = JSON.stringify({ messageId: "m", key: markup, reason: markup, detail: markup });
  await sendMessage(deadLetterQueueUrl, markup, {
    MessageAttributes: { onceward: { DataType: "String", StringValue: note } },
  });
  const server = startCli(["console", "--json", "--queue-url", queueUrl]);
  onTestFinished(() => server.stop());
  const { url } = JSON.parse((await server.waitFor(/\{.*\}\n/))[0]);

  const { page, trouble, textOf, screenshot } = await open(url, {
    viewport: { width: 420, height: 900 },
    colorScheme: "dark",
  });
  await page.locator("summary").click();
  await textOf("#letters pre").toBe(markup);
  await page.getByLabel("Send an event").fill("{oops}");
  await page.getByRole("button", { name: "Send", exact: true }).click();
  await textOf("#send-note").toContain("line 1: not valid JSON");
  await screenshot("console-narrow");
  expect([await page.locator("main img, main b").count(), await page.title(), trouble]).toEqual([
    0,
    "Onceward console",
    [],
  ]);

  await (await open(url.replace(/#.*/, ""))).textOf("#target").toContain("whole link");
});
