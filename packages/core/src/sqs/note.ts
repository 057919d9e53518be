// The one message attribute that Onceward writes. Messages outlive releases, so this is a stored format.
import type { SQSMessageAttributes, SQSRecord } from "aws-lambda";
import { isObject } from "../options.js";
import {
  type Attributes,
  escapeForbiddenInJson,
  MAX_ATTRIBUTES,
  MAX_MESSAGE_BYTES,
  messageBytes,
} from "./limits.js";

const ATTRIBUTE = "onceward";

export interface Note {
  /** The id under which the event was first sent. It is the key when the key is "messageId". */
  messageId: string;
  key?: string;
  reason?: string;
  detail?: string;
}

/** A message's note, and its sender's own attributes. */
export function readNote(all: SQSMessageAttributes = {}): { note?: Note; attributes: SQSMessageAttributes } {
  const text = all?.[ATTRIBUTE]?.stringValue;
  const value = text === undefined ? undefined : parsed(text);
  if (!isObject(value) || typeof value.messageId !== "string" || value.messageId === "") {
    return { attributes: all ?? {} };
  }
  const note: Note = { messageId: value.messageId };
  for (const name of ["key", "reason", "detail"] as const) {
    if (typeof value[name] === "string") note[name] = value[name];
  }
  const { [ATTRIBUTE]: _note, ...own } = all;
  const folded = Object.entries(isObject(value.folded) ? value.folded : {}).filter(([, item]) =>
    isObject(item),
  );
  return { note, attributes: { ...own, ...(Object.fromEntries(folded) as SQSMessageAttributes) } };
}

function parsed(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** The record as its sender wrote it, and the id that it had then. */
export function originalOf(record: SQSRecord): { record: SQSRecord; messageId: string } {
  const { note, attributes } = readNote(record.messageAttributes);
  if (!note) return { record, messageId: record.messageId };
  return { record: { ...record, messageAttributes: attributes }, messageId: note.messageId };
}

/**
 * The attributes to send with `body`. The body and the sender's attributes always stay whole: with ten of
 * those, the last is folded into the note, and near the size limit the note shrinks, down to nothing.
 */
export function withNote(body: string, own: SQSMessageAttributes, note: Note): Attributes {
  const entries = Object.entries(own).filter(([name]) => name !== ATTRIBUTE);
  const kept = toSdkAttributes(Object.fromEntries(entries.slice(0, MAX_ATTRIBUTES - 1)));
  const extra = entries.slice(MAX_ATTRIBUTES - 1);
  const folded = extra.length > 0 ? Object.fromEntries(extra) : undefined;
  const { messageId, key, reason, detail } = note;
  const choices = [
    note,
    { messageId, key, reason, detail: detail?.slice(0, 60) },
    { messageId, key, reason },
    { messageId, reason },
    { messageId },
  ];
  for (const choice of choices) {
    const StringValue = escapeForbiddenInJson(JSON.stringify({ ...choice, folded }));
    const attributes = { ...kept, [ATTRIBUTE]: { DataType: "String", StringValue } };
    if (messageBytes(body, attributes) <= MAX_MESSAGE_BYTES) return attributes;
  }
  return toSdkAttributes(own);
}

function toSdkAttributes(attributes: SQSMessageAttributes): Attributes {
  return Object.fromEntries(
    Object.entries(attributes).map(([name, { dataType, stringValue, binaryValue }]) => [
      name,
      binaryValue
        ? { DataType: dataType, BinaryValue: Buffer.from(binaryValue, "base64") }
        : { DataType: dataType, StringValue: stringValue },
    ]),
  );
}

/** The SDK's spelling of attributes, turned into Lambda's. */
export function fromSdkAttributes(attributes: Attributes = {}): SQSMessageAttributes {
  return Object.fromEntries(
    Object.entries(attributes).map(([name, { DataType = "String", StringValue, BinaryValue }]) => [
      name,
      BinaryValue
        ? { dataType: DataType, binaryValue: Buffer.from(BinaryValue).toString("base64") }
        : { dataType: DataType, stringValue: StringValue },
    ]),
  );
}
