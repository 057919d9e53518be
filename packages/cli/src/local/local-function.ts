import { type ChildProcess, fork } from "node:child_process";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import type { Outcome } from "onceward";
import type { FromRuntime, Invoke } from "./runtime.js";

export interface FunctionOptions {
  label: string;
  file: string;
  env: NodeJS.ProcessEnv;
  timeoutSeconds: number;
  onOutcome(outcome: Outcome): void;
  onOutput(line: string): void;
}

const RUNTIME = fileURLToPath(new URL("runtime.js", import.meta.url));

/** One process of a function. Like Lambda's, it is killed when an invocation runs out of time. */
class Instance {
  readonly ready: Promise<void>;
  readonly ended: Promise<void>;
  isUsable = true;
  private readonly child: ChildProcess;
  private readonly pending = new Map<number, (reply: { result?: unknown; error?: string }) => void>();
  private lastId = 0;
  private users = 0;

  constructor(private readonly options: FunctionOptions) {
    const { label, file, env } = options;
    this.child = fork(RUNTIME, [file], { env, silent: true, execArgv: [] });
    for (const input of [this.child.stdout, this.child.stderr]) {
      if (input) createInterface({ input }).on("line", options.onOutput);
    }
    // A message to a process that has just died. Its exit is what gets reported.
    this.child.on("error", () => {});
    this.ended = new Promise((resolve) => this.child.on("exit", () => resolve()));
    this.ready = new Promise((resolve, reject) => {
      this.child.on("message", (message: FromRuntime) => {
        if (message.type === "outcome") options.onOutcome(message.outcome);
        else if (message.type === "result") this.pending.get(message.id)?.(message);
        else if (message.error === undefined) resolve();
        else {
          reject(new Error(`the ${label} did not load: ${message.error}`));
          this.kill();
        }
      });
      void this.ended.then(() => {
        this.isUsable = false;
        const error = `the ${label} exited (${this.child.signalCode ?? `code ${this.child.exitCode}`})`;
        reject(new Error(error));
        for (const settle of this.pending.values()) settle({ error });
      });
    });
  }

  async invoke(event: unknown): Promise<unknown> {
    const { label, timeoutSeconds } = this.options;
    const id = ++this.lastId;
    let timer: NodeJS.Timeout | undefined;
    this.users++;
    try {
      await this.ready;
      return await new Promise((resolve, reject) => {
        this.pending.set(id, ({ result, error }) =>
          error === undefined ? resolve(result) : reject(new Error(error)),
        );
        timer = setTimeout(() => {
          reject(new Error(`the ${label} timed out after ${timeoutSeconds} s`));
          this.kill();
        }, timeoutSeconds * 1000);
        this.child.send({ id, event, deadlineMs: Date.now() + timeoutSeconds * 1000 } satisfies Invoke);
      });
    } finally {
      clearTimeout(timer);
      this.pending.delete(id);
      if (--this.users === 0 && !this.isUsable) this.kill();
    }
  }

  /** Lets running invocations end first. */
  retire(): void {
    this.isUsable = false;
    if (this.users === 0) this.kill();
  }

  kill(): void {
    this.isUsable = false;
    this.child.kill("SIGKILL");
  }
}

/** A function that stays warm between invocations, and starts afresh after a crash or a reload. */
export class LocalFunction {
  private current?: Instance;
  private readonly instances = new Set<Instance>();
  private isStopped = false;

  constructor(private readonly options: FunctionOptions) {}

  /** Rejects if the code does not load. */
  async warm(): Promise<void> {
    await this.instance().ready;
  }

  async invoke(event: unknown): Promise<unknown> {
    return this.instance().invoke(event);
  }

  reload(): void {
    this.current?.retire();
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    for (const instance of this.instances) instance.kill();
    await Promise.all([...this.instances].map((instance) => instance.ended));
  }

  private instance(): Instance {
    if (this.isStopped) throw new Error(`the ${this.options.label} has stopped`);
    if (this.current?.isUsable) return this.current;
    const instance = new Instance(this.options);
    this.instances.add(instance);
    void instance.ended.then(() => this.instances.delete(instance));
    this.current = instance;
    return instance;
  }
}
