import { BatchProcessor, EventType, processPartialResponse } from "@aws-lambda-powertools/batch";
import { IdempotencyConfig, makeIdempotent } from "@aws-lambda-powertools/idempotency";
import { DynamoDBPersistenceLayer } from "@aws-lambda-powertools/idempotency/dynamodb";
import { Logger } from "@aws-lambda-powertools/logger";
import type { SQSRecord } from "aws-lambda";
import type { Handler } from "../protocol.js";

const logger = new Logger();
const processor = new BatchProcessor(EventType.SQS);
const config = new IdempotencyConfig({ eventKeyJmesPath: "messageId" });
const handleRecord = makeIdempotent(
  async ({ messageId }: SQSRecord) => logger.info("processed", { messageId }),
  {
    persistenceStore: new DynamoDBPersistenceLayer({ tableName: "powertools" }),
    config,
  },
);

export const handler: Handler = (event, context) => {
  config.registerLambdaContext(context);
  return processPartialResponse(event, handleRecord, processor, { context });
};
