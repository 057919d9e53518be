import {
  BatchProcessor,
  EventType,
  processPartialResponse,
  SqsFifoPartialProcessorAsync,
} from "@aws-lambda-powertools/batch";
import { IdempotencyConfig, makeIdempotent } from "@aws-lambda-powertools/idempotency";
import { CachePersistenceLayer } from "@aws-lambda-powertools/idempotency/cache";
import { DynamoDBPersistenceLayer } from "@aws-lambda-powertools/idempotency/dynamodb";
import type { SQSRecord } from "aws-lambda";
import type { Handler, Setup } from "../protocol.js";

/** The batch processor around an idempotent record handler, as Powertools' documentation advises. */
export function createHandler({ redis, fifo, work }: Setup): Handler {
  const persistenceStore = redis
    ? new CachePersistenceLayer({ client: redis })
    : new DynamoDBPersistenceLayer({ tableName: "powertools" });
  const config = new IdempotencyConfig({ eventKeyJmesPath: "messageId" });
  const handleRecord = makeIdempotent(
    async (record: SQSRecord) => {
      JSON.parse(record.body);
      await work();
    },
    { persistenceStore, config },
  );
  const [standard, inOrder] = [new BatchProcessor(EventType.SQS), new SqsFifoPartialProcessorAsync()];
  return (event, context) => {
    config.registerLambdaContext(context);
    return fifo
      ? processPartialResponse(event, handleRecord, inOrder, { context, skipGroupOnError: true })
      : processPartialResponse(event, handleRecord, standard, { context });
  };
}
