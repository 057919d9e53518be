import { type ExampleName, exampleNamed } from "../../packages/examples/shared/src/catalog.js";
import { createGreetings } from "./greetings.js";
import { createLessons } from "./lessons.js";
import { createShortener } from "./shortener.js";
import { createTodos } from "./todos.js";

const STACKS: Record<ExampleName, (apiKey: sst.Secret) => $util.Output<string>> = {
  todos: createTodos,
  shortener: createShortener,
  greetings: createGreetings,
  lessons: createLessons,
};

function chosenExamples(): ExampleName[] {
  const names = (process.env.ONCEWARD_EXAMPLES ?? "").split(",").map((name) => name.trim());
  try {
    return [...new Set(names)].filter(Boolean).map(exampleNamed);
  } catch (error) {
    throw new Error(`ONCEWARD_EXAMPLES: ${(error as Error).message}`);
  }
}

/** Creates the examples that ONCEWARD_EXAMPLES names, and returns their URLs as outputs. */
export function createExamples(): Record<string, $util.Output<string>> {
  const names = chosenExamples();
  if (names.length === 0) return {};
  // Not the main API's key, so that whoever tries an example cannot send events to the service.
  const apiKey = new sst.Secret("ExampleApiKey");
  return Object.fromEntries(names.map((name) => [`${name}Url`, STACKS[name](apiKey)]));
}
