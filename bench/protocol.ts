// What the benchmark and its measuring processes say to each other.
import type { Context, SQSBatchResponse, SQSEvent } from "aws-lambda";
import type { RedisClientType } from "redis";

export type Tool = "onceward" | "powertools";

export interface Case {
  store: "dynamodb" | "redis";
  batchSize: number;
  duplicatePercent: number;
  /** FIFO groups. 0 means a standard queue. */
  groups: number;
  handlerMs: number;
  latencyMs: number;
  /** Onceward writes its default line for each record. Powertools never logs. */
  logs?: boolean;
}

export interface Round extends Case {
  url: string;
  batches: number;
}

/** For one batch. */
export interface Sample {
  requests: number;
  cpuMs: number;
  wallMs: number;
  writeUnits: number;
  readUnits: number;
}

export type Handler = (event: SQSEvent, context: Context) => Promise<SQSBatchResponse>;

export interface Setup {
  /** With none, each tool makes its own DynamoDB client, as it does by default. */
  redis?: RedisClientType;
  fifo: boolean;
  logs?: boolean;
  work(): Promise<void>;
}
