import { GetCommand, PutCommand } from "@aws-sdk/lib-dynamodb";
import type { Table } from "../../shared/src/tables.js";

export interface Link {
  code: string;
  url: string;
  visits: number;
}

export async function readLink({ client, name }: Table, code: string): Promise<Link | undefined> {
  // Consistent, so that a link works as soon as it is handed out.
  const { Item } = await client.send(
    new GetCommand({ TableName: name, Key: { code }, ConsistentRead: true }),
  );
  return Item as Link | undefined;
}

/** False when the code belongs to another URL. A link that is there already keeps its count. */
export async function saveLink(table: Table, code: string, url: string): Promise<boolean> {
  const put = new PutCommand({
    TableName: table.name,
    Item: { code, url, visits: 0 } satisfies Link,
    ConditionExpression: "attribute_not_exists(code)",
  });
  try {
    await table.client.send(put);
    return true;
  } catch (error) {
    if ((error as Error).name !== "ConditionalCheckFailedException") throw error;
    return (await readLink(table, code))?.url === url;
  }
}
