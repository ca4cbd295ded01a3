/** What the readers and writers of all formats share. */
import { EinloomError } from '../base/errors.js';
import { checkOptions } from '../base/options.js';
import { describeValue } from '../base/tensor.js';

/** The option that every reader takes. */
export interface NameOptions {
  /** What to call the file, or the tensor being written, in error messages. */
  name?: string;
}

/** Values by name: a `Map` or a plain object. */
export type ByName<T> = ReadonlyMap<string, T> | Readonly<Record<string, T>>;

/** What to call a file at the start of a sentence. */
export const titleOf = (name: string | undefined): string => (name === undefined ? 'The file' : `'${name}'`);

/** `problem` continues a sentence that starts with the file's name. */
export function fileError(name: string | undefined, problem: string): EinloomError {
  return new EinloomError('file', `${titleOf(name)} ${problem}.`);
}

/** For a tensor that is not damaged, but holds what none of our types can. It says nothing of the rest of its file. */
export class UnreadableError extends EinloomError {}

export function unreadable(name: string | undefined, problem: string): UnreadableError {
  return new UnreadableError('file', `${titleOf(name)} ${problem}.`);
}

const MAX_QUOTED = 200;

/** Text from a file, made short and harmless to a terminal. */
export function printable(text: string): string {
  const short = text.length > MAX_QUOTED ? `${text.slice(0, MAX_QUOTED)}...` : text;
  return short.replace(/\p{Cc}/gu, '?');
}

const MAX_LISTED = 8;

/** Quotes the first few names for a message, and counts the others. */
export function listed(names: Iterable<string>): string {
  const all = [...names].map((name) => `'${printable(name)}'`);
  const rest = all.length > MAX_LISTED ? ` and ${all.length - MAX_LISTED} more` : '';
  return all.slice(0, MAX_LISTED).join(', ') + rest || 'none';
}

/** Whether a path that one file gives for another is relative, and never goes up. */
export const staysInside = (location: string): boolean =>
  !/^$|^[/\\]|^[a-z][a-z\d+.-]*:|\p{Cc}/iu.test(location) && !location.split(/[/\\]/).includes('..');

/** What to call one tensor of a file in an error message. */
export const memberName = (name: string | undefined, member: string): string =>
  name === undefined ? printable(member) : `${name}: ${printable(member)}`;

export function startsWith(bytes: Uint8Array, prefix: string): boolean {
  return [...prefix].every((character, at) => bytes[at] === character.charCodeAt(0));
}

/** A pickle opens with the PROTO opcode and its protocol's number, of which 5 is the highest. */
export const isPickle = (bytes: Uint8Array): boolean => bytes[0] === 0x80 && bytes[1] <= 5;

export const viewOf = (bytes: Uint8Array): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

export const bytesOf = (data: ArrayBufferView): Uint8Array =>
  new Uint8Array(data.buffer, data.byteOffset, data.byteLength);

export const isBytes = (value: unknown): value is Uint8Array =>
  ArrayBuffer.isView(value) && (value as Uint8Array)[Symbol.toStringTag] === 'Uint8Array';

export function allocateBytes(length: number, name?: string): Uint8Array {
  try {
    return new Uint8Array(length);
  } catch (cause) {
    const problem = `needs ${length} bytes in one piece, which is too large for memory`;
    throw new EinloomError('memory', `${titleOf(name)} ${problem}.`, { cause });
  }
}

export function concatenate(parts: readonly Uint8Array[]): Uint8Array {
  const bytes = allocateBytes(parts.reduce((total, part) => total + part.length, 0));
  let at = 0;
  for (const part of parts) {
    bytes.set(part, at);
    at += part.length;
  }
  return bytes;
}

/** Checks the arguments of a public reader, whose name is `caller` and whose options are `known`. */
export function checkReading(bytes: Uint8Array, options: unknown, known: readonly string[], caller: string): void {
  checkOptions(options, known, caller);
  if (isBytes(bytes)) return;
  const found = describeValue(bytes);
  throw new EinloomError('argument', `${caller} takes a file's bytes as a Uint8Array, but was given ${found}.`);
}

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  Object.prototype.toString.call(value) === '[object Object]';

/** The entries of a caller's map or object. `what` names it in errors, at the start of a sentence. */
export function entriesOf<T>(named: ByName<T>, what: string): [string, T][] {
  if (isRecord(named)) return Object.entries(named) as [string, T][];
  if (Object.prototype.toString.call(named) !== '[object Map]') {
    throw new EinloomError('argument', `${what} must be a Map or a plain object, but is ${describeValue(named)}.`);
  }
  const entries = [...(named as ReadonlyMap<string, T>)];
  const odd = entries.find(([key]) => typeof key !== 'string');
  if (odd) throw new EinloomError('argument', `${what} needs strings as names, but has ${describeValue(odd[0])}.`);
  return entries;
}

/**
 * UTF-8, or UTF-16 as Windows saves it. Without a byte-order mark, UTF-16 shows by the zero half of its first letter.
 */
export function decodeText(bytes: Uint8Array): string {
  const isLittle = (bytes[0] === 0xff && bytes[1] === 0xfe) || (bytes[0] > 0 && bytes[1] === 0);
  const isBig = (bytes[0] === 0xfe && bytes[1] === 0xff) || (bytes[0] === 0 && bytes[1] > 0);
  return new TextDecoder(isLittle ? 'utf-16le' : isBig ? 'utf-16be' : 'utf-8').decode(bytes);
}

export function parseJson(text: string, name?: string): unknown {
  try {
    return JSON.parse(text);
  } catch (cause) {
    throw fileError(name, `is not JSON: ${printable((cause as Error).message)}`);
  }
}
