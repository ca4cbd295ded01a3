/** The frame of a safetensors file: a 64-bit length, a JSON header of that length, and the bytes that it divides. */
import { formatShape } from '../ir/size.js';
import { concatenate, fileError, isRecord, memberName, printable, viewOf } from './bytes.js';
import { bytesNeeded } from './elements.js';

/** One tensor as the file holds it. */
export interface Slot {
  readonly dtype: string;
  readonly shape: number[];
  readonly bytes: Uint8Array;
}

export interface Frame {
  readonly slots: Map<string, Slot>;
  readonly metadata: Map<string, string>;
}

/** The element code of each type that can be read. */
export const DTYPES: Readonly<Record<string, string>> = {
  BOOL: 'b1',
  U8: 'u1',
  I8: 'i1',
  U16: 'u2',
  I16: 'i2',
  U32: 'u4',
  I32: 'i4',
  U64: 'u8',
  I64: 'i8',
  F8_E4M3: 'E1',
  F8_E5M2: 'F1',
  F16: 'f2',
  BF16: 'B2',
  F32: 'f4',
  F64: 'f8',
};

export const METADATA = '__metadata__';
const START = 8;
/** The format's own limit. */
const LONGEST_HEADER = 100_000_000;

/** The format has no magic number, but the length's top byte is zero and the header opens with a brace. */
export function isSafetensors(bytes: Uint8Array): boolean {
  return bytes[START] === 0x7b && bytes[START - 1] === 0;
}

export const isShape = (value: unknown): value is number[] =>
  Array.isArray(value) && value.every((size) => Number.isSafeInteger(size) && size >= 0);

/** The header's own keys, in order and with repeats: `JSON.parse` keeps neither. */
function keysOf(json: string): string[] {
  const keys: string[] = [];
  let [depth, start, end] = [0, 0, 0];
  for (let at = 0; at < json.length; at++) {
    if (json[at] === '"') {
      for (start = at++; json[at] !== '"'; at++) if (json[at] === '\\') at++;
      end = at + 1;
    } else if (json[at] === '{') depth++;
    else if (json[at] === '}') depth--;
    else if (json[at] === ':' && depth === 1) keys.push(JSON.parse(json.slice(start, end)));
  }
  return keys;
}

function parseHeader(bytes: Uint8Array, name?: string): Map<string, unknown> {
  let json: string;
  let values: Record<string, unknown>;
  try {
    json = new TextDecoder('utf-8', { fatal: true }).decode(bytes);
    values = JSON.parse(json);
  } catch {
    throw fileError(name, 'has a damaged header: it is not JSON');
  }
  const header = new Map<string, unknown>();
  for (const key of keysOf(json)) {
    if (header.has(key)) throw fileError(name, `holds '${printable(key)}' twice`);
    header.set(key, values[key]);
  }
  return header;
}

function parseSlot(value: unknown, buffer: Uint8Array, name: string): Slot {
  const { dtype, shape, data_offsets: offsets } = isRecord(value) ? value : ({} as Record<string, unknown>);
  if (typeof dtype !== 'string' || !isShape(shape) || !isShape(offsets) || offsets.length !== 2) {
    throw fileError(name, 'needs a dtype, a shape and two data_offsets in the header');
  }
  if (!Object.hasOwn(DTYPES, dtype)) throw fileError(name, `has the type '${printable(dtype)}', which cannot be read`);
  const [[start, end], needed] = [offsets, bytesNeeded(shape, DTYPES[dtype])];
  if (end - start !== needed) {
    const what = `${printable(formatShape(shape))} of ${dtype}`;
    throw fileError(name, `is ${what}, which needs ${needed} bytes, but its offsets span ${end - start}`);
  }
  if (end > buffer.length) {
    throw fileError(name, `is truncated: it ends at byte ${end} of the data, but there are ${buffer.length}`);
  }
  return { dtype, shape, bytes: buffer.subarray(start, end) };
}

/** The format gives each byte to exactly one tensor, which also bounds the memory that reading takes. */
function checkCoverage(slots: ReadonlyMap<string, Slot>, buffer: Uint8Array, name?: string): void {
  const filled = [...slots].filter(([, { bytes }]) => bytes.length > 0);
  let next = buffer.byteOffset;
  for (const [key, { bytes }] of filled.sort(([, a], [, b]) => a.bytes.byteOffset - b.bytes.byteOffset)) {
    if (bytes.byteOffset < next) throw fileError(memberName(name, key), 'overlaps another tensor');
    if (bytes.byteOffset > next) throw fileError(memberName(name, key), 'follows bytes that belong to no tensor');
    next += bytes.length;
  }
  if (next < buffer.byteOffset + buffer.length) throw fileError(name, 'is longer than its header says');
}

function parseMetadata(value: unknown, name?: string): Map<string, string> {
  if (isRecord(value) && Object.values(value).every((text) => typeof text === 'string')) {
    return new Map(Object.entries(value as Record<string, string>));
  }
  throw fileError(name, 'has a damaged header: its metadata must be strings by name');
}

export function readFrame(bytes: Uint8Array, name?: string): Frame {
  if (bytes.length <= START)
    throw fileError(name, bytes.length ? `is truncated: it has only ${bytes.length} bytes` : 'is empty');
  if (bytes[START] !== 0x7b) throw fileError(name, 'is not a safetensors file: it has no JSON header');
  const length = Number(viewOf(bytes).getBigUint64(0, true));
  if (START + length > bytes.length) {
    throw fileError(name, `is truncated: its header needs ${START + length} bytes, but it has ${bytes.length}`);
  }
  if (length > LONGEST_HEADER) throw fileError(name, `has a header of ${length} bytes, more than the format allows`);
  const header = parseHeader(bytes.subarray(START, START + length), name);
  const metadata = parseMetadata(header.get(METADATA) ?? {}, name);
  header.delete(METADATA);
  const buffer = bytes.subarray(START + length);
  const slots = new Map([...header].map(([key, value]) => [key, parseSlot(value, buffer, memberName(name, key))]));
  checkCoverage(slots, buffer, name);
  return { slots, metadata };
}

export function writeFrame({ slots, metadata }: Frame): Uint8Array {
  // The widest types come first, so that a reader that maps the file finds every tensor aligned.
  const width = ({ dtype }: Slot): number => bytesNeeded([], DTYPES[dtype]);
  const ordered = [...slots.values()].sort((a, b) => width(b) - width(a));
  const offsets = new Map<Slot, number[]>();
  let next = 0;
  for (const slot of ordered) {
    offsets.set(slot, [next, next + slot.bytes.length]);
    next += slot.bytes.length;
  }
  const field = (key: string, value: unknown): string => `${JSON.stringify(key)}:${JSON.stringify(value)}`;
  const fields = [...slots].map(([key, slot]) =>
    field(key, { dtype: slot.dtype, shape: slot.shape, data_offsets: offsets.get(slot) }),
  );
  if (metadata.size > 0) fields.unshift(field(METADATA, Object.fromEntries(metadata)));
  const json = new TextEncoder().encode(`{${fields.join(',')}}`);
  const header = new Uint8Array(START + Math.ceil(json.length / 8) * 8).fill(0x20);
  viewOf(header).setBigUint64(0, BigInt(header.length - START), true);
  header.set(json, START);
  return concatenate([header, ...ordered.map((slot) => slot.bytes)]);
}
