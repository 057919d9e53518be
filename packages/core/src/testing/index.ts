export { storeConformance } from "./conformance.js";
export { httpEvent, lambdaContext, sqsEvent, sqsRecord } from "./events.js";
export { type MemoryStore, memoryStore } from "./memory-store.js";
