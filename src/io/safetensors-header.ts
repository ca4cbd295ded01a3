/** The frame of a safetensors file: a 64-bit length, a JSON header of that length, and the bytes that it divides. */

import { elementCount } from '../base/tensor.js';
import { formatShape } from '../ir/size.js';
import { fileError, isRecord, memberName, printable, unreadable, viewOf } from './bytes.js';
import type { RawTensor } from './catalog.js';
import { bytesNeeded } from './elements.js';
import { type ByteSource, type Reading, readRange } from './source.js';

/** What the header says of one tensor. */
export interface Slot {
  readonly dtype: string;
  readonly shape: number[];
  /** Counted from the start of the file. */
  readonly start: number;
  readonly length: number;
}

export interface Frame<T = Slot> {
  readonly slots: Map<string, T>;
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
const WIDEST_ELEMENT = 8;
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

/** `base` is where the data starts, and `size` how many bytes of it there are. */
function parseSlot(value: unknown, base: number, size: number, name: string): Slot {
  const { dtype, shape, data_offsets: offsets } = isRecord(value) ? value : ({} as Record<string, unknown>);
  if (typeof dtype !== 'string' || !isShape(shape) || !isShape(offsets) || offsets.length !== 2) {
    throw fileError(name, 'needs a dtype, a shape and two data_offsets in the header');
  }
  const [start, end] = offsets;
  if (end < start) throw fileError(name, `ends at byte ${end} of the data, before it starts at ${start}`);
  if (end > size) throw fileError(name, `is truncated: it ends at byte ${end} of the data, but there are ${size}`);
  return { dtype, shape, start: base + start, length: end - start };
}

/** Refuses a tensor that cannot be read, or whose bytes are not as many as its shape needs. */
export function checkSlot({ dtype, shape, length }: Slot, name: string): void {
  if (!Object.hasOwn(DTYPES, dtype)) throw unreadable(name, `has the type '${printable(dtype)}', which cannot be read`);
  const needed = bytesNeeded(shape, DTYPES[dtype]);
  if (length === needed) return;
  const what = `${printable(formatShape(shape))} of ${dtype}`;
  throw fileError(name, `is ${what}, which needs ${needed} bytes, but its offsets span ${length}`);
}

/** The format gives each byte to exactly one tensor, which also bounds the memory that reading takes. */
function checkCoverage(slots: ReadonlyMap<string, Slot>, base: number, end: number, name?: string): void {
  const filled = [...slots].filter(([, { length }]) => length > 0);
  let next = base;
  for (const [key, { start, length }] of filled.sort(([, a], [, b]) => a.start - b.start)) {
    if (start < next) throw fileError(memberName(name, key), 'overlaps another tensor');
    if (start > next) throw fileError(memberName(name, key), 'follows bytes that belong to no tensor');
    next += length;
  }
  if (next < end) throw fileError(name, 'is longer than its header says');
}

function parseMetadata(value: unknown, name?: string): Map<string, string> {
  if (isRecord(value) && Object.values(value).every((text) => typeof text === 'string')) {
    return new Map(Object.entries(value as Record<string, string>));
  }
  throw fileError(name, 'has a damaged header: its metadata must be strings by name');
}

/** Reads the header, and no tensor. */
export function* readFrame(source: ByteSource, name?: string): Reading<Frame> {
  const size = source.length;
  if (size <= START) throw fileError(name, size ? `is truncated: it has only ${size} bytes` : 'is empty');
  const opening = yield* readRange(source, 0, START + 1, name);
  if (opening[START] !== 0x7b) throw fileError(name, 'is not a safetensors file: it has no JSON header');
  const length = Number(viewOf(opening).getBigUint64(0, true));
  const base = START + length;
  if (base > size) throw fileError(name, `is truncated: its header needs ${base} bytes, but it has ${size}`);
  if (length > LONGEST_HEADER) throw fileError(name, `has a header of ${length} bytes, more than the format allows`);
  const header = parseHeader(yield* readRange(source, START, base, name), name);
  const metadata = parseMetadata(header.get(METADATA) ?? {}, name);
  header.delete(METADATA);
  const slots = new Map(
    [...header].map(([key, value]) => [key, parseSlot(value, base, size - base, memberName(name, key))]),
  );
  checkCoverage(slots, base, size, name);
  return { slots, metadata };
}

/** The bytes of one element. A copied tensor may have a type that is not known here. */
function widthOf({ dtype, shape, bytes }: RawTensor): number {
  if (Object.hasOwn(DTYPES, dtype)) return bytesNeeded([], DTYPES[dtype]);
  return Math.min(WIDEST_ELEMENT, bytes.length / elementCount(shape) || 0);
}

/** The parts of the file, in order. */
export function writeFrame({ slots, metadata }: Frame<RawTensor>): Uint8Array[] {
  // The widest types come first, so that a reader that maps the file finds every tensor aligned.
  const ordered = [...slots.values()].sort((a, b) => widthOf(b) - widthOf(a));
  const offsets = new Map<RawTensor, number[]>();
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
  return [header, ...ordered.map((slot) => slot.bytes)];
}
