import { catalog } from "../../packages/examples/shared/src/catalog.js";
import { allow, keepRequestRecords } from "../permissions.js";
import { createRecordTable } from "../tables.js";
import { createExampleApi, createExampleTable } from "./parts.js";

export function createTodos(apiKey: sst.Secret): $util.Output<string> {
  const items = createExampleTable("TodosItems", catalog.todos);
  const records = createRecordTable("TodosRecords");
  return createExampleApi("Todos", {
    handler: "packages/examples/todos/src/api.handler",
    secrets: [apiKey],
    environment: { EXAMPLE_TABLE: items.name, EXAMPLE_RECORD_TABLE: records.name },
    permissions: [
      allow(items, "dynamodb:GetItem", "dynamodb:Query"),
      // IAM checks each write of a transaction as an action of its own.
      allow(items, "dynamodb:PutItem", "dynamodb:UpdateItem", "dynamodb:DeleteItem"),
      keepRequestRecords(records),
    ],
  });
}
