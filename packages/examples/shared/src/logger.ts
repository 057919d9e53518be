import { Logger } from "@aws-lambda-powertools/logger";

/** Writes JSON lines, so a user's text cannot forge one. */
export const logger = new Logger({ serviceName: "example" });
