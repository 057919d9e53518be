export type { CallContext } from "./calls/calls.js";
export { once } from "./calls/once.js";
export { PermanentError, RetryLater } from "./errors.js";
export type { Logger } from "./log.js";
export { createProducer, type Producer, type ProducerOptions, type SendReport } from "./producer.js";
export type { Store, StoredRecord } from "./records/store.js";
export { createWorker } from "./worker/index.js";
export type { WorkerContext, WorkerOptions } from "./worker/options.js";
export type { Outcome } from "./worker/outcome.js";
