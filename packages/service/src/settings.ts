// The service's settings. `stacks/`, the local stack and the functions all read this file.

export interface Settings {
  /** The namespace of the keys. Changing it makes every event new again. */
  name: string;
  /** "messageId", "body", or body paths. Changing it makes every event new again too. */
  key: string;
  /** A FIFO queue keeps each group's events in order, and takes at most 10 in a batch. */
  fifo: boolean;
  /** FIFO only: the body paths that name an event's group. */
  group: string;
  batchSize: number;
  batchWindowSeconds: number;
  workerTimeoutSeconds: number;
  /** Worker instances at once, from 2 to 1,000. */
  maxConcurrency: number;
  /** Runs of the handler before an event is dead-lettered. */
  maxAttempts: number;
  apiRequestsPerSecond: number;
  apiBurst: number;
}

export const settings: Settings = {
  name: "streams",
  key: "stream.id+eventType",
  fifo: false,
  group: "stream.id",
  batchSize: 100,
  batchWindowSeconds: 1,
  workerTimeoutSeconds: 30,
  maxConcurrency: 20,
  maxAttempts: 5,
  apiRequestsPerSecond: 500,
  apiBurst: 1000,
};
