export { storeConformance } from "./conformance.js";
export { httpEvent, lambdaContext, sqsEvent, sqsRecord } from "./events.js";
export { memoryStore } from "./memory-store.js";
