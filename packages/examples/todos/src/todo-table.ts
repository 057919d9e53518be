import { GetCommand, QueryCommand } from "@aws-sdk/lib-dynamodb";
import type { DynamoWrite } from "onceward/dynamodb";
import type { Table } from "../../shared/src/tables.js";
import type { Todo } from "./todo.js";

/** The partition key. A service with many users would give each a list. */
const LIST = "todos";

/** An item that is deleted between a request's read and its write must stay deleted. */
const STILL_THERE = "attribute_exists(id)";

function todoOf(item: object): Todo {
  const { id, name, description, done, created_at } = item as Todo;
  return { id, name, description, done, created_at };
}

/** Reads at once. Writes are only described, for `transact` to commit with the idempotency record. */
export class TodoTable {
  constructor(private readonly table: Table) {}

  async read(id: string): Promise<Todo | undefined> {
    const { Item } = await this.table.client.send(new GetCommand({ ...this.at(id), ConsistentRead: true }));
    return Item && todoOf(Item);
  }

  async page(limit: number, afterId?: string): Promise<{ todos: Todo[]; next?: string }> {
    const { Items = [], LastEvaluatedKey } = await this.table.client.send(
      new QueryCommand({
        TableName: this.table.name,
        KeyConditionExpression: "#list = :list",
        ExpressionAttributeNames: { "#list": "list" },
        ExpressionAttributeValues: { ":list": LIST },
        ExclusiveStartKey: afterId ? this.at(afterId).Key : undefined,
        // One more than is shown tells a full last page from one with more behind it.
        Limit: limit + 1,
        ConsistentRead: true,
      }),
    );
    const todos = Items.slice(0, limit).map(todoOf);
    // DynamoDB also stops at 1 MB, so a short page need not be the last.
    const hasMore = Items.length > limit || LastEvaluatedKey !== undefined;
    return { todos, next: hasMore ? todos.at(-1)?.id : undefined };
  }

  creation(todo: Todo): DynamoWrite {
    return this.put(todo, "attribute_not_exists(id)");
  }

  replacement(todo: Todo): DynamoWrite {
    return this.put(todo, STILL_THERE);
  }

  completion(id: string): DynamoWrite {
    return {
      Update: {
        ...this.at(id),
        UpdateExpression: "SET done = :done",
        ExpressionAttributeValues: { ":done": true },
        ConditionExpression: STILL_THERE,
      },
    };
  }

  deletion(id: string): DynamoWrite {
    return { Delete: this.at(id) };
  }

  private put(todo: Todo, ConditionExpression: string): DynamoWrite {
    return { Put: { TableName: this.table.name, Item: { list: LIST, ...todo }, ConditionExpression } };
  }

  private at(id: string): { TableName: string; Key: { list: string; id: string } } {
    return { TableName: this.table.name, Key: { list: LIST, id } };
  }
}
