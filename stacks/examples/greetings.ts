import { catalog } from "../../packages/examples/shared/src/catalog.js";
import { allow, keepRequestRecords } from "../permissions.js";
import { createRecordTable } from "../tables.js";
import { createExampleApi, createExampleTable } from "./parts.js";

export function createGreetings(apiKey: sst.Secret): $util.Output<string> {
  const nicknames = createExampleTable("GreetingsNicknames", catalog.greetings);
  const records = createRecordTable("GreetingsRecords");
  return createExampleApi("Greetings", {
    handler: "packages/examples/greetings/src/api.handler",
    secrets: [apiKey],
    environment: { EXAMPLE_TABLE: nicknames.name, EXAMPLE_RECORD_TABLE: records.name },
    permissions: [allow(nicknames, "dynamodb:GetItem", "dynamodb:PutItem"), keepRequestRecords(records)],
  });
}
