import { CreateQueueCommand, type SQSClient } from "@aws-sdk/client-sqs";
import type { BuildAppOptions } from "fauxqs";
import { hasForbiddenCharacter } from "#operator";
import type { QueuePlan } from "../../../service/src/queue-plan.js";
import { optional } from "../optional.js";
import { LOCAL_REGION } from "./aws.js";
import type { RunningServer } from "./child.js";
import { LOOPBACK } from "./listen.js";

export async function startSqs(): Promise<RunningServer> {
  const { buildApp } = await optional("fauxqs", () => import("fauxqs"));
  const options = { logger: false, defaultRegion: LOCAL_REGION, stores: await storesLikeSqs() };
  const app = buildApp(options);
  return { url: await app.listen({ host: LOOPBACK, port: 0 }), stop: () => app.close() };
}

/** Mends three differences from SQS for which the emulator has no option. That is why its version is held. */
async function storesLikeSqs(): Promise<BuildAppOptions["stores"]> {
  const load = (path: string) => import(new URL(path, import.meta.resolve("fauxqs")).href);
  // It refuses emoji, and all else above U+FFFF.
  (await load("sqs/sqsTypes.js")).INVALID_MESSAGE_BODY_CHAR.test = hasForbiddenCharacter;
  const sqsStore = new (await load("sqs/sqsStore.js")).SqsStore();
  // Its queue URLs name a host that not every resolver knows, and it finds a queue by that exact URL only.
  sqsStore.host = undefined;
  sqsStore.getQueue = (url: string): unknown => sqsStore.getQueueByName(url.split("/").at(-1));
  return { sqsStore } as BuildAppOptions["stores"];
}

export interface Queues {
  queueUrl: string;
  queueArn: string;
  deadLetterQueueUrl: string;
}

export async function createQueues(client: SQSClient, name: string, plan: QueuePlan): Promise<Queues> {
  const create = async (base: string, attributes: Record<string, string>): Promise<[string, string]> => {
    const QueueName = plan.fifo ? `${base}.fifo` : base;
    const Attributes = { ...attributes, ...(plan.fifo ? { FifoQueue: "true" } : {}) };
    const { QueueUrl = "" } = await client.send(new CreateQueueCommand({ QueueName, Attributes }));
    return [QueueUrl, `arn:aws:sqs:${LOCAL_REGION}:${QueueUrl.split("/").at(-2)}:${QueueName}`];
  };
  const [deadLetterQueueUrl, deadLetterTargetArn] = await create(`${name}-dead-letters`, {
    MessageRetentionPeriod: String(plan.deadLetterRetentionSeconds),
  });
  const [queueUrl, queueArn] = await create(name, {
    VisibilityTimeout: String(plan.visibilitySeconds),
    MessageRetentionPeriod: String(plan.retentionSeconds),
    RedrivePolicy: JSON.stringify({ deadLetterTargetArn, maxReceiveCount: plan.maxReceiveCount }),
  });
  return { queueUrl, queueArn, deadLetterQueueUrl };
}
