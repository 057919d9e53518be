import { createServer } from "node:http";
import { DynamoDBDocumentClient } from "@aws-sdk/lib-dynamodb";
import { dynamoStore } from "onceward/dynamodb";
import { lambdaContext } from "onceward/testing";
import { expect, onTestFinished } from "vitest";
import { dynamoProxy, newTable } from "../../../../test/support/aws.js";
import { gateway } from "../../../cli/src/local/gateway.js";
import { listen } from "../../../cli/src/local/listen.js";
import { catalog } from "../src/catalog.js";

export const apiKey = "test-key";
export const bearer = { Authorization: `Bearer ${apiKey}` };

/** Serves a Lambda handler until the test ends. Returns a way to call it, which sends a plain object as JSON. */
export async function serve(handler) {
  const server = createServer(gateway((event) => handler(event, lambdaContext())));
  const url = await listen(server, 0);
  onTestFinished(() => server.close().closeAllConnections());
  return async (method, path, { body = undefined, headers = {} } = {}) => {
    const response = await fetch(url + path, {
      method,
      headers,
      body: body?.constructor === Object ? JSON.stringify(body) : body,
      redirect: "manual",
    });
    const text = await response.text();
    const json =
      response.headers.get("content-type")?.includes("json") && text ? JSON.parse(text) : undefined;
    return { status: response.status, headers: Object.fromEntries(response.headers), text, json };
  };
}

/** New tables for an example, behind a proxy that can watch and break their calls. */
export async function newTables(example) {
  const [proxy, name, recordTable] = await Promise.all([
    dynamoProxy(),
    newTable(catalog[example].tableKeys),
    newTable(),
  ]);
  return {
    proxy,
    recordTable,
    table: { client: DynamoDBDocumentClient.from(proxy.client), name },
    store: dynamoStore({ tableName: recordTable, client: proxy.client, batch: false }),
  };
}

export function expectProblem(response, status, detail = "") {
  expect(response).toMatchObject({
    status,
    headers: { "content-type": "application/problem+json" },
    json: { status, detail: expect.stringContaining(detail) },
  });
}

export const isTransaction = ({ action }) => action === "TransactWriteItems";
