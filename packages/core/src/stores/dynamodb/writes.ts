import {
  type AttributeValue,
  BatchExecuteStatementCommand,
  type BatchStatementRequest,
  type ConditionalCheckFailedException,
  PutItemCommand,
} from "@aws-sdk/client-dynamodb";
import { Batcher, type BatchJob } from "../../batcher.js";
import type { Change } from "../../records/store.js";
import { type Answer, hasName, request, statementFailure } from "./errors.js";
import { keyOf, putOf, type Table } from "./table.js";

const MAX_STATEMENTS = 25;
/** Large results go in requests of their own, where they hold up nobody. */
const MAX_RESULT_CHARS = 100_000;

interface Job extends BatchJob {
  change: Change;
}

export type WriteRecord = (change: Change, deadlineMs: number) => Promise<Answer>;

export function recordWriter(table: Table, batch: boolean): WriteRecord {
  if (!batch) return (change, deadlineMs) => put(table, change, deadlineMs);
  const batcher = new Batcher<Job, Answer>({
    maxSlots: MAX_STATEMENTS,
    maxBytes: MAX_RESULT_CHARS,
    async send(jobs, deadlineMs) {
      const [lone] = jobs;
      if (lone && jobs.length === 1) return [await put(table, lone.change, deadlineMs)];
      return execute(table, jobs, deadlineMs);
    },
  });
  // Two statements on one key would make DynamoDB reject the whole call, hence the lock.
  return (change, deadlineMs) =>
    batcher.add({
      change,
      deadlineMs,
      locks: [table.layout.idOf(change.to)],
      bytes: change.to.result?.length,
    });
}

async function put(table: Table, change: Change, deadlineMs: number): Promise<Answer> {
  const input = putOf(table, change);
  try {
    await request(table, ["PutItem"], deadlineMs, (abortSignal) =>
      table.client.send(new PutItemCommand(input), { abortSignal }),
    );
    return { status: "written" };
  } catch (error) {
    if (!hasName(error, "ConditionalCheckFailedException")) throw error;
    return { status: "blocked", item: (error as ConditionalCheckFailedException).Item };
  }
}

function actionOf({ change }: Job): string {
  return change.from ? "PartiQLUpdate" : "PartiQLInsert";
}

async function execute(table: Table, jobs: Job[], deadlineMs: number): Promise<Answer[]> {
  const Statements = jobs.map(({ change }) => statementOf(table, change));
  const { Responses = [] } = await request(
    table,
    [...new Set(jobs.map(actionOf))],
    deadlineMs,
    (abortSignal) => table.client.send(new BatchExecuteStatementCommand({ Statements }), { abortSignal }),
  );
  return Responses.map(({ Error: failure }, index) => {
    if (!failure) return { status: "written" };
    if (failure.Code === "DuplicateItem" || failure.Code === "ConditionalCheckFailed") {
      return { status: "blocked", item: failure.Item };
    }
    return statementFailure(table, actionOf(jobs[index] as Job), failure.Code, failure.Message);
  });
}

// Only the table's checked name and our own attribute names enter the text. Every value is a parameter.
function statementOf(table: Table, { from, to }: Change): BatchStatementRequest {
  const { layout } = table;
  const item = layout.toItem(to);
  if (!from) {
    const whole = { ...keyOf(table, to), ...item };
    const members = Object.keys(whole).map((name) => `'${name}':?`);
    return {
      Statement: `INSERT INTO "${table.name}" VALUE {${members.join(",")}}`,
      Parameters: Object.values(whole),
      ReturnValuesOnConditionCheckFailure: "ALL_OLD",
    };
  }
  const before = layout.toItem(from);
  // A new owner writes every attribute, since the old item may be of another layout.
  const changed = Object.entries(item).filter(
    ([name, value]) => from.owner !== to.owner || !isSame(value, before[name]),
  );
  const removed = Object.keys(before).filter((name) => !(name in item));
  const where = Object.entries({ ...keyOf(table, to), ...layout.guardOf(from) });
  const equals = ([name]: [string, AttributeValue]): string => `"${name}"=?`;
  const remove = removed.map((name) => ` REMOVE "${name}"`).join("");
  return {
    Statement: `UPDATE "${table.name}" SET ${changed.map(equals).join(",")}${remove} WHERE ${where.map(equals).join(" AND ")}`,
    Parameters: [...changed, ...where].map(([, value]) => value),
    ReturnValuesOnConditionCheckFailure: "ALL_OLD",
  };
}

function isSame(value: AttributeValue, other: AttributeValue | undefined): boolean {
  return value.S !== undefined ? value.S === other?.S : value.N !== undefined && value.N === other?.N;
}
