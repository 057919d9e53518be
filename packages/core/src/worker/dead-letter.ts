import { randomUUID } from "node:crypto";
import type { SQSRecord } from "aws-lambda";
import { isFifo } from "../sqs/client.js";
import { originalOf, withNote } from "../sqs/note.js";
import type { Message, Sender, Sent } from "../sqs/sender.js";
import type { Reason } from "./outcome.js";

export interface Cause {
  reason: Reason;
  detail: string;
}

export function sendDeadLetter(
  sender: Sender,
  received: SQSRecord,
  cause: Cause & { key?: string },
  deadlineMs: number,
): Promise<Sent> {
  const { record, messageId } = originalOf(received);
  const message: Message = {
    MessageBody: record.body,
    MessageAttributes: withNote(record.body, record.messageAttributes ?? {}, { messageId, ...cause }),
    MessageGroupId: record.attributes?.MessageGroupId,
  };
  if (isFifo(sender.queueUrl)) {
    message.MessageGroupId ??= messageId;
    // Never an id that was used before: SQS would confirm the send and drop the message.
    message.MessageDeduplicationId = randomUUID();
  }
  return sender.send(message, deadlineMs);
}
