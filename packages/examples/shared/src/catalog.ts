// What each example needs. The launcher and `stacks/examples` both read this.

export interface Needs {
  /** The string keys of its DynamoDB table: partition, then sort. With a table comes a record table. */
  tableKeys?: [string] | [string, string];
  /** A queue, and `src/worker.ts` behind it. */
  queue?: true;
  redis?: true;
}

export const catalog = {
  todos: { tableKeys: ["list", "id"] },
  shortener: { tableKeys: ["code"], queue: true },
  greetings: { tableKeys: ["firstName"] },
  lessons: { redis: true },
} satisfies Record<string, Needs>;

export type ExampleName = keyof typeof catalog;

export function exampleNamed(name: string | undefined): ExampleName {
  if (name && Object.hasOwn(catalog, name)) return name as ExampleName;
  const fault = name ? `there is no example ${JSON.stringify(name)}` : "no example was named";
  throw new Error(`${fault}: choose from ${Object.keys(catalog).join(", ")}`);
}
