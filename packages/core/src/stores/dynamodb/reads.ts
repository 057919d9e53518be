import { BatchGetItemCommand, GetItemCommand } from "@aws-sdk/client-dynamodb";
import { Batcher, type BatchJob } from "../../batcher.js";
import { pauseBeforeRetry } from "../../retry.js";
import { optionsFor } from "./client.js";
import { request } from "./errors.js";
import type { Item, Table } from "./table.js";

const MAX_KEYS = 100;
/** DynamoDB left the key out of its work, which does not mean that the item is absent. */
const UNPROCESSED = Symbol("unprocessed");

interface Job extends BatchJob {
  id: string;
}

type Read = Item | undefined | typeof UNPROCESSED;

export type ReadItem = (id: string, deadlineMs: number) => Promise<Item | undefined>;

/** Consistent reads. Those that are ready together share a request. */
export function itemReader(table: Table, batch: boolean): ReadItem {
  const batcher = new Batcher<Job, Read>({
    maxSlots: batch ? MAX_KEYS : 1,
    async send(jobs, deadlineMs) {
      const ids = [...new Set(jobs.map((job) => job.id))];
      const items = await (ids.length === 1 ? getOne : getMany)(table, ids, deadlineMs);
      return jobs.map((job) => items.get(job.id));
    },
  });
  return async (id, deadlineMs) => {
    for (let tries = 1; ; tries++) {
      const item = await batcher.add({ id, deadlineMs });
      if (item !== UNPROCESSED) return item;
      if (!(await pauseBeforeRetry(tries, deadlineMs)))
        throw new Error(`reads of ${table.name} are throttled`);
    }
  };
}

async function getOne(table: Table, [id = ""]: string[], deadlineMs: number): Promise<Map<unknown, Read>> {
  const input = {
    TableName: table.name,
    Key: { [table.layout.keyAttribute]: { S: id } },
    ConsistentRead: true,
  };
  const reply = await request(table, ["GetItem"], deadlineMs, (options) =>
    table.client.send(new GetItemCommand(input), optionsFor(table, options)),
  );
  return new Map([[id, reply.Item]]);
}

async function getMany(table: Table, ids: string[], deadlineMs: number): Promise<Map<unknown, Read>> {
  const { keyAttribute } = table.layout;
  const Keys = ids.map((id) => ({ [keyAttribute]: { S: id } }));
  const input = { RequestItems: { [table.name]: { Keys, ConsistentRead: true } } };
  const reply = await request(table, ["BatchGetItem"], deadlineMs, (options) =>
    table.client.send(new BatchGetItemCommand(input), optionsFor(table, options)),
  );
  const reads = new Map<unknown, Read>();
  for (const item of reply.Responses?.[table.name] ?? []) reads.set(item[keyAttribute]?.S, item);
  for (const key of reply.UnprocessedKeys?.[table.name]?.Keys ?? [])
    reads.set(key[keyAttribute]?.S, UNPROCESSED);
  return reads;
}
