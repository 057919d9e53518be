// Reads a GraphQL request, and turns GraphQL's errors into problems.
import {
  type DocumentNode,
  GraphQLError,
  type GraphQLSchema,
  getOperationAST,
  parse,
  validate,
} from "graphql";
import type { HonoRequest } from "hono";
import * as z from "zod";
import { MAX_BODY_BYTES, parseJson, text, valid } from "../../shared/src/input.js";
import { Problem, problemOf } from "../../shared/src/problem.js";

/** Bounds the reads and writes that aliases can ask for. The introspection query fits. */
const MAX_TOKENS = 500;

const graphqlRequest = z.object({
  query: text(MAX_BODY_BYTES),
  variables: z.record(z.string(), z.unknown(), "must be an object").nullish(),
  operationName: z.string("must be a string").nullish(),
});

export interface Operation {
  document: DocumentNode;
  variableValues?: Record<string, unknown> | null;
  operationName?: string | null;
  isMutation: boolean;
}

async function fieldsOf(request: HonoRequest): Promise<unknown> {
  if (request.method === "POST") return parseJson(await request.arrayBuffer());
  const { variables, ...fields } = request.query();
  return { ...fields, variables: variables ? parseJson(variables, "variables") : undefined };
}

export async function readOperation(request: HonoRequest, schema: GraphQLSchema): Promise<Operation> {
  const { query, variables, operationName } = valid(graphqlRequest, await fieldsOf(request), 400);
  let document: DocumentNode;
  try {
    document = parse(query, { maxTokens: MAX_TOKENS });
  } catch (error) {
    throw error instanceof GraphQLError ? problemOfErrors([error]) : error;
  }
  const errors = validate(schema, document);
  if (errors.length > 0) throw problemOfErrors(errors);
  const isMutation = getOperationAST(document, operationName)?.operation === "mutation";
  return { document, variableValues: variables, operationName, isMutation };
}

/** The status tells an HTTP client whether to retry, and `errors` is there for a GraphQL client. */
export function problemOfErrors(errors: readonly GraphQLError[]): Problem {
  const [first] = errors;
  // Only an error that a resolver threw has a path.
  if (!first?.path) return new Problem(400, errors.map(({ message }) => message).join(" "), {}, { errors });
  const { status, message, headers } = problemOf(first.originalError);
  return new Problem(status, message, headers, { errors: [{ message, path: first.path }] });
}
