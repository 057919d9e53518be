/// <reference path="./.sst/platform/config.d.ts" />

const PRODUCTION = "production";

export default $config({
  app(input) {
    return {
      name: "onceward",
      home: "aws",
      // "retain" keeps the tables, and nothing else that this app creates.
      removal: input.stage === PRODUCTION ? "retain" : "remove",
    };
  },

  async run() {
    if ($dev && $app.stage === PRODUCTION) {
      // SST's stub reports success when no session answers it, and Lambda then deletes the batch.
      throw new Error("`sst dev` would lose production's events when it stops: use another stage");
    }
    // SST allows no imports at the top of this file.
    const { createService } = await import("./stacks/service.js");
    const { createExamples } = await import("./stacks/examples/index.js");
    // The examples come first, so that a misspelt name stops the deployment before anything is created.
    return { ...createExamples(), ...createService() };
  },
});
