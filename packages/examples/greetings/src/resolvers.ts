import { GetCommand } from "@aws-sdk/lib-dynamodb";
import { buildSchema } from "graphql";
import type { LambdaContext } from "hono/aws-lambda";
import { type CallContext, once, PermanentError, RetryLater, type Store } from "onceward";
import type { DynamoWrite } from "onceward/dynamodb";
import * as z from "zod";
import { text, valid } from "../../shared/src/input.js";
import { Problem } from "../../shared/src/problem.js";
import type { Table } from "../../shared/src/tables.js";

export const schema = buildSchema(`
  type Query {
    "Greets a person, by nickname if they have one."
    greeting(firstName: String!): String!
  }

  type Mutation {
    "Sets a person's nickname, and returns it."
    changeNickname(firstName: String!, nickname: String!): String!
  }
`);

/** What the resolvers know of the request. */
export interface RequestContext {
  lambdaContext: LambdaContext;
  /** The key of the request's next mutation. A retry gets the same keys in the same order. */
  nextMutationKey(): string[];
}

const greetingArgs = z.object({ firstName: text(100) });
const changeArgs = greetingArgs.extend({ nickname: text(100) });

type Change = z.output<typeof changeArgs> & { key: string[] };
type Resolver = (args: unknown, request: RequestContext) => Promise<string>;

export function createResolvers(table: Table, store: Store<DynamoWrite>): Record<string, Resolver> {
  const changeOnce = once(
    ({ firstName, nickname }: Change, ctx: CallContext<DynamoWrite>) => {
      ctx.transact({ Put: { TableName: table.name, Item: { firstName, nickname } } });
      return nickname;
    },
    {
      name: "greetings",
      store,
      withContext: true,
      key: (change) => change.key,
      fingerprint: ["firstName", "nickname"],
    },
  );

  return {
    async greeting(args) {
      const { firstName } = valid(greetingArgs, args);
      const read = new GetCommand({ TableName: table.name, Key: { firstName }, ConsistentRead: true });
      const { Item } = await table.client.send(read);
      return `Hello, ${Item?.nickname ?? firstName}.`;
    },

    async changeNickname(args, request) {
      const change = { ...valid(changeArgs, args), key: request.nextMutationKey() };
      try {
        return await changeOnce(change, request.lambdaContext);
      } catch (error) {
        if (error instanceof RetryLater)
          throw new Problem(409, "A request with this key is still running.", { "Retry-After": "1" });
        if (error instanceof PermanentError)
          throw new Problem(422, "This Idempotency-Key was already used for another change.");
        throw error;
      }
    },
  };
}
