import { Logger as PowertoolsLogger } from "@aws-lambda-powertools/logger";

type Fields = Record<string, unknown>;

/** A Powertools Logger fits, and so does `console`. */
export interface Logger {
  info(message: string, fields?: Fields): void;
  warn(message: string, fields?: Fields): void;
  error(message: string, fields?: Fields): void;
}

export function defaultLogger(name: string): Logger {
  const logger = new PowertoolsLogger({ serviceName: process.env.POWERTOOLS_SERVICE_NAME ?? name });
  return {
    info: (message, fields = {}) => logger.info(message, fields),
    warn: (message, fields = {}) => logger.warn(message, fields),
    error: (message, fields = {}) => logger.error(message, fields),
  };
}

/** Adds `bound` to every line. A logger that throws must not change an event's outcome, so this never does. */
export function loggerWith(logger: Logger, bound: Fields): Logger {
  const at =
    (level: keyof Logger) =>
    (message: string, fields?: Fields): void => {
      try {
        logger[level](message, { ...bound, ...fields });
      } catch {
        // There is nowhere left to report it.
      }
    };
  return { info: at("info"), warn: at("warn"), error: at("error") };
}
