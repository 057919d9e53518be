import { randomUUID } from "node:crypto";
import { isObject } from "../options.js";
import { sha256 } from "./key-format.js";

/** A JSON number that a double would change. */
export class ExactNumber {
  constructor(readonly text: string) {}
}

const LONG_NUMBER = /\d[\d.]{15}|\d[eE][+-]?\d{3}/;
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;
const INTEGER = /^-?\d+$/;

/** Random, so that no event can contain it. */
const MARK = randomUUID();

export function mayLoseDigits(text: string): boolean {
  return LONG_NUMBER.test(text);
}

/** Like JSON.parse, but integers beyond 2^53 become strings of their digits. */
export function parseJson(text: string): unknown {
  return parse(text, (literal) => (INTEGER.test(literal) ? literal : Number(literal)));
}

/** Like JSON.parse, but no number loses a digit. For keys and fingerprints. */
export function parseJsonExactly(text: string): unknown {
  return parse(text, (literal) => new ExactNumber(literal));
}

// Node 20 gives a reviver no source text, so long numbers are quoted before a second parse.
function parse(text: string, revive: (literal: string) => unknown): unknown {
  const value: unknown = JSON.parse(text);
  if (!mayLoseDigits(text)) return value;
  const marked = text.replace(STRING_OR_NUMBER, (token) =>
    token.startsWith('"') || fitsDouble(token) ? token : `"${MARK}${token}"`,
  );
  if (marked.length === text.length) return value;
  return JSON.parse(marked, (_name, item: unknown) =>
    typeof item === "string" && item.startsWith(MARK) ? revive(item.slice(MARK.length)) : item,
  );
}

function fitsDouble(literal: string): boolean {
  const value = Number(literal);
  if (INTEGER.test(literal)) return Number.isSafeInteger(value);
  return significantDigits(literal) === significantDigits(String(value));
}

function significantDigits(literal: string): string {
  const digits = literal.replace(/[eE].*|[-.]/g, "");
  let end = digits.length;
  while (digits[end - 1] === "0") end--;
  return digits.slice(0, end).replace(/^0+/, "");
}

/** A replacer that throws on a Map, a Promise, an Error or the like, whose content JSON cannot see. */
export function refuseOpaque(_name: string, value: unknown): unknown {
  if (!isObject(value) || Array.isArray(value)) return value;
  const kind = Object.prototype.toString.call(value).slice("[object ".length, -1);
  if (kind === "Object" || Object.keys(value).length > 0) return value;
  throw new TypeError(`a value of type ${kind} would become {}`);
}

/** Like JSON.stringify, but writes a bigint as its digits, and refuses what it would leave empty. */
export function stringifyJson(value: unknown): string | undefined {
  const text: string | undefined = JSON.stringify(value, (name, item: unknown) =>
    typeof item === "bigint" ? `${MARK}${item}` : refuseOpaque(name, item),
  );
  return text?.includes(MARK) ? text.replace(new RegExp(`"${MARK}(-?\\d+)"`, "g"), "$1") : text;
}

/** A SHA-256 that ignores key order and white space. Part of the record format. */
export function hashValue(value: unknown): string {
  return sha256(canonical(value));
}

function canonical(value: unknown): string {
  if (value instanceof Uint8Array) return `<${Buffer.from(value).toString("base64")}>`;
  if (value instanceof ExactNumber) return value.text;
  if (typeof value === "bigint" || typeof value === "number") return String(value);
  if (!isObject(value)) return JSON.stringify(value) ?? "null";
  if (Array.isArray(value)) return `[${value.map(canonical).join(",")}]`;
  if (typeof value.toJSON === "function") return canonical(value.toJSON());
  const names = Object.keys(value).filter((name) => value[name] !== undefined);
  const className = Object.getPrototypeOf(value)?.constructor?.name ?? "Object";
  // A Map's entries and an instance's private fields cannot be seen, so different values would share a hash.
  if (className !== "Object")
    throw new TypeError(`a ${className} cannot be hashed: give it a toJSON method, or name the key`);
  const members = names.sort().map((name) => `${JSON.stringify(name)}:${canonical(value[name])}`);
  return `{${members.join(",")}}`;
}
