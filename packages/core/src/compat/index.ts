export { type IdempotencyHttpOptions, idempotencyHttpWrapper } from "./http.js";
export { type IdempotencySQSOptions, idempotencySQSWrapper } from "./sqs.js";
export { Providers } from "./table.js";
