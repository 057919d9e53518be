import { Logger as PowertoolsLogger } from "@aws-lambda-powertools/logger";

type Fields = Record<string, unknown>;

/** What the `logger` option takes. A Powertools Logger fits, and so does `console`. */
export interface Logger {
  info(message: string, fields: Fields): void;
  warn(message: string, fields: Fields): void;
  error(message: string, fields: Fields): void;
}

export function defaultLogger(name: string): Logger {
  return new PowertoolsLogger({ serviceName: process.env.POWERTOOLS_SERVICE_NAME ?? name });
}

export type ContextLogger = Record<keyof Logger, (message: string, fields?: Fields) => void>;

/** Adds `bound` to every line. A logger that throws must not change an event's outcome, so this never does. */
export function loggerWith(logger: Logger, bound?: Fields): ContextLogger {
  const at =
    (level: keyof Logger) =>
    (message: string, fields: Fields = {}): void => {
      try {
        logger[level](message, bound ? { ...bound, ...fields } : fields);
      } catch {
        // There is nowhere left to report it.
      }
    };
  return { info: at("info"), warn: at("warn"), error: at("error") };
}
