/** What the readers and writers of all formats share. */
import { EinloomError } from '../ir/errors.js';
import { checkOptions } from '../ir/options.js';
import { describeValue } from '../ir/tensor.js';

/** The option that every reader takes. */
export interface NameOptions {
  /** What to call the file, or the tensor being written, in error messages. */
  name?: string;
}

/** Values by name: a `Map` or a plain object. */
export type Named<T> = ReadonlyMap<string, T> | Readonly<Record<string, T>>;

/** `problem` continues a sentence that starts with the file's name. */
export function fileError(name: string | undefined, problem: string): EinloomError {
  return new EinloomError('file', `${name === undefined ? 'The file' : `'${name}'`} ${problem}.`);
}

/** Text from a file, made short and harmless to a terminal. */
export function printable(text: string): string {
  return (text.length > 200 ? `${text.slice(0, 200)}...` : text).replace(/\p{Cc}/gu, '?');
}

/** What to call one tensor of a file in an error message. */
export const memberName = (name: string | undefined, member: string): string =>
  name === undefined ? printable(member) : `${name}: ${printable(member)}`;

export function startsWith(bytes: Uint8Array, prefix: string): boolean {
  return [...prefix].every((character, at) => bytes[at] === character.charCodeAt(0));
}

export const isPickle = (bytes: Uint8Array): boolean => bytes[0] === 0x80 && bytes[1] <= 5;

export const viewOf = (bytes: Uint8Array): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

export const bytesOf = (data: ArrayBufferView): Uint8Array =>
  new Uint8Array(data.buffer, data.byteOffset, data.byteLength);

export function concatenate(parts: readonly Uint8Array[]): Uint8Array {
  const length = parts.reduce((total, part) => total + part.length, 0);
  let bytes: Uint8Array;
  try {
    bytes = new Uint8Array(length);
  } catch (cause) {
    throw new EinloomError('memory', `A file of ${length} bytes is too large for memory.`, { cause });
  }
  let at = 0;
  for (const part of parts) {
    bytes.set(part, at);
    at += part.length;
  }
  return bytes;
}

export function checkReading(bytes: Uint8Array, options: unknown, known: readonly string[], caller: string): void {
  checkOptions(options, known, caller);
  if (ArrayBuffer.isView(bytes) && bytes[Symbol.toStringTag] === 'Uint8Array') return;
  const found = describeValue(bytes);
  throw new EinloomError('argument', `${caller} takes a file's bytes as a Uint8Array, but was given ${found}.`);
}

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  Object.prototype.toString.call(value) === '[object Object]';

/** `what` starts a sentence. */
export function entriesOf<T>(named: Named<T>, what: string): [string, T][] {
  if (isRecord(named)) return Object.entries(named) as [string, T][];
  if (Object.prototype.toString.call(named) !== '[object Map]') {
    throw new EinloomError('argument', `${what} must be a Map or a plain object, but is ${describeValue(named)}.`);
  }
  const entries = [...(named as ReadonlyMap<string, T>)];
  const odd = entries.find(([key]) => typeof key !== 'string');
  if (odd) throw new EinloomError('argument', `${what} needs strings as names, but has ${describeValue(odd[0])}.`);
  return entries;
}
