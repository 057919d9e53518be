import { expect, test } from "vitest";
import { runChaos } from "./run.js";

test("under faults, kills and pauses, no event is lost and no transactional effect is doubled", async () => {
  const result = await runChaos({ events: 600, workers: 4, seed: 1 });
  expect(result).toMatchObject({
    distinct: 420,
    lost: 0,
    doubled: 0,
    queued: 0,
    deadLettered: 0,
    crashes: 0,
  });
  expect(Object.keys(result.faults)).toEqual(
    expect.arrayContaining(["lost reply", "500", "SIGSTOP", "SIGKILL"]),
  );
}, 300_000);
