/** A user's worker for `onceward dev --worker`. With `broken`, it refuses orders in that currency. */
export function ordersWorker({
  broken = undefined,
  key = "order.id",
  message = "no rate for this currency",
} = {}) {
  return `
    import { appendFileSync } from "node:fs";
    import { createWorker, PermanentError } from "onceward";
    import { dynamoStore } from "onceward/dynamodb";

    console.log("loading the worker");
    export const handler = createWorker({
      name: "orders",
      key: ${JSON.stringify(key)},
      store: dynamoStore({ tableName: process.env.ONCEWARD_TABLE }),
      deadLetterQueueUrl: process.env.ONCEWARD_DLQ_URL,
      async handle({ order }) {
        if (order.currency === ${JSON.stringify(broken ?? "none")}) throw new PermanentError(${JSON.stringify(message)});
        appendFileSync("effects.log", order.id + "\\n");
      },
    });`;
}

export const ndjson = (events) => events.map((event) => `${JSON.stringify(event)}\n`).join("");
