import { isTransient, type RequestOptions, retrying } from "../../retry.js";
import type { Item, Table } from "./table.js";

/** DynamoDB's answer to one guarded write. `blocked` comes without an item when DynamoDB does not say. */
export type Answer = { status: "written" } | { status: "blocked"; item?: Item } | Failed;

/** `again` marks a failure that is certain to have written nothing, and may pass. */
export type Failed = { status: "failed"; error: Error; again: boolean };

export function hasName(error: unknown, name: string): error is Error {
  return error instanceof Error && error.name === name;
}

/** Adds the fix to the errors that a misconfiguration causes. `actions` are the IAM actions of the call. */
export function explain(error: unknown, table: Table, actions: readonly string[]): unknown {
  if (!(error instanceof Error)) return error;
  if (error.name.startsWith("AccessDenied")) {
    const names = actions.map((action) => `dynamodb:${action}`).join(" and ");
    const other = actions.some((action) => /^(PartiQL|Batch)/.test(action))
      ? ", or set batch: false on dynamoStore"
      : "";
    return new Error(`access denied: allow ${names} on table ${table.name}${other}. ${error.message}`, {
      cause: error,
    });
  }
  if (error.name.startsWith("ResourceNotFound")) {
    return new Error(`table ${table.name} was not found in this account and region`, { cause: error });
  }
  if (error.name.startsWith("Validation") && /\bkeys?\b/i.test(error.message)) {
    const needs = `table ${table.name} needs the string partition key "${table.layout.keyAttribute}" and no sort key`;
    return new Error(`${needs}. ${error.message}`, { cause: error });
  }
  return error;
}

/** One request, resent on passing faults until the deadline. */
export async function request<T>(
  table: Table,
  actions: readonly string[],
  deadlineMs: number,
  send: (options: RequestOptions) => Promise<T>,
): Promise<T> {
  try {
    return await retrying(deadlineMs, send);
  } catch (error) {
    throw explain(error, table, actions);
  }
}

/** A failure that came for one statement, inside a successful reply. */
export function statementFailure(
  table: Table,
  action: string,
  code = "UnknownError",
  message = code,
): Failed {
  const error = Object.assign(new Error(message), { name: code });
  return { status: "failed", error: explain(error, table, [action]) as Error, again: isTransient(error) };
}
