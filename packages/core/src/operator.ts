// What the `onceward` command shares with the library. It is imported as `#operator`, which
// resolves inside this package only, so none of it is public.
export { describeError } from "./errors.js";
export { isPaths } from "./events/paths.js";
export { eventReader } from "./events/read-event.js";
export { DEFAULT_TTL_SECONDS } from "./records/records.js";
export { isFifo, LazySqs, regionOf } from "./sqs/client.js";
export { chunks, hasForbiddenCharacter } from "./sqs/limits.js";
export { fromSdkAttributes, readNote, withNote } from "./sqs/note.js";
export { Sender } from "./sqs/sender.js";
export { describeWorker, type WorkerDescription } from "./worker/index.js";
export { OUTCOME_CHANNEL } from "./worker/report.js";
