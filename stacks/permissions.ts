// Roles are spelt out, because a link to a queue or a table would grant every action on it.
import type { Queues } from "./queues.js";

export interface Permission {
  actions: string[];
  resources: $util.Input<string>[];
}

export function allow(resource: { arn: $util.Input<string> }, ...actions: string[]): Permission {
  return { actions, resources: [resource.arn] };
}

/** What Lambda's mapping needs, and what a worker needs to delay a retry and to send a dead letter. */
export function consumeQueues({ queue, deadLetterQueue }: Queues): Permission[] {
  return [
    allow(
      queue,
      "sqs:ReceiveMessage",
      "sqs:DeleteMessage",
      "sqs:GetQueueAttributes",
      "sqs:ChangeMessageVisibility",
    ),
    allow(deadLetterQueue, "sqs:SendMessage"),
  ];
}

/** What `dynamoStore` needs with `batch: false`. */
export function keepRequestRecords(table: sst.aws.Dynamo): Permission {
  return allow(table, "dynamodb:GetItem", "dynamodb:PutItem");
}

/** What `dynamoStore` needs when it batches. */
export function keepRecords(table: sst.aws.Dynamo): Permission {
  return allow(
    table,
    "dynamodb:GetItem",
    "dynamodb:PutItem",
    "dynamodb:BatchGetItem",
    "dynamodb:PartiQLInsert",
    "dynamodb:PartiQLUpdate",
  );
}
