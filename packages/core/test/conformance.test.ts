import { memoryStore, storeConformance } from "onceward/testing";
import { describe, expect, test } from "vitest";
import { everyStore } from "./stores.js";

describe.each(everyStore)("%s", (_label, store) => {
  for (const { name, run } of storeConformance(() => store)) test(name, run);
});

test("the suite fails a store that skips the owner check", async () => {
  const inner = memoryStore();
  const careless = {
    ...inner,
    complete: async ({ to }) => inner.complete({ from: await inner.read(to), to }),
  };
  const check = storeConformance(() => careless).find(({ name }) => name.startsWith("only the owner"));
  await expect(check.run()).rejects.toThrow("should have been refused");
});
