/** The frame of a safetensors file: a 64-bit length, a JSON header of that length, and the bytes that it divides. */

import { elementCount } from '../base/tensor.js';
import { formatShape } from '../ir/size.js';
import { fileError, isRecord, memberName, printable, unreadable, viewOf } from './bytes.js';
import type { RawTensor } from './catalog.js';
import { bytesNeeded } from './elements.js';
import { type ByteSource, type Reading, readRange } from './source.js';

/** What the header says of one tensor. */
export interface HeaderEntry {
  readonly dtype: string;
  readonly shape: number[];
  /** Counted from the start of the file. */
  readonly start: number;
  readonly length: number;
}

/** A file's tensors by name, as the header describes them or with their bytes, and its metadata. */
export interface Frame<T = HeaderEntry> {
  readonly entries: Map<string, T>;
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
  C64: 'c8',
};

export const METADATA = '__metadata__';
const LENGTH_BYTES = 8;
const MAX_ELEMENT_BYTES = 8;
const OPEN_BRACE = 0x7b;
const SPACE = 0x20;
/** The format's own limit. */
const MAX_HEADER_BYTES = 100_000_000;

/** The format has no magic number, but the length's top byte is zero and the header opens with a brace. */
export function isSafetensors(bytes: Uint8Array): boolean {
  return bytes[LENGTH_BYTES] === OPEN_BRACE && bytes[LENGTH_BYTES - 1] === 0;
}

export const isShape = (value: unknown): value is number[] =>
  Array.isArray(value) && value.every((size) => Number.isSafeInteger(size) && size >= 0);

/** The header's own keys, in order and with repeats: `JSON.parse` keeps neither. */
function keysOf(json: string): string[] {
  const keys: string[] = [];
  let depth = 0;
  let start = 0;
  let end = 0;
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
function parseEntry(value: unknown, base: number, size: number, name: string): HeaderEntry {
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
export function checkEntry({ dtype, shape, length }: HeaderEntry, name: string): void {
  if (!Object.hasOwn(DTYPES, dtype)) throw unreadable(name, `has the type '${printable(dtype)}', which cannot be read`);
  const needed = bytesNeeded(shape, DTYPES[dtype]);
  if (length === needed) return;
  const what = `${printable(formatShape(shape))} of ${dtype}`;
  throw fileError(name, `is ${what}, which needs ${needed} bytes, but its offsets span ${length}`);
}

/** The format gives each byte to exactly one tensor, which also bounds the memory that reading takes. */
function checkCoverage(entries: ReadonlyMap<string, HeaderEntry>, base: number, end: number, name?: string): void {
  const filled = [...entries].filter(([, { length }]) => length > 0);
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
  if (size <= LENGTH_BYTES) throw fileError(name, size ? `is truncated: it has only ${size} bytes` : 'is empty');
  const opening = yield* readRange(source, 0, LENGTH_BYTES + 1, name);
  if (opening[LENGTH_BYTES] !== OPEN_BRACE) throw fileError(name, 'is not a safetensors file: it has no JSON header');
  const length = Number(viewOf(opening).getBigUint64(0, true));
  const base = LENGTH_BYTES + length;
  if (base > size) throw fileError(name, `is truncated: its header needs ${base} bytes, but it has ${size}`);
  if (length > MAX_HEADER_BYTES) throw fileError(name, `has a header of ${length} bytes, more than the format allows`);
  const header = parseHeader(yield* readRange(source, LENGTH_BYTES, base, name), name);
  const metadata = parseMetadata(header.get(METADATA) ?? {}, name);
  header.delete(METADATA);
  const entries = new Map(
    [...header].map(([key, value]) => [key, parseEntry(value, base, size - base, memberName(name, key))]),
  );
  checkCoverage(entries, base, size, name);
  return { entries, metadata };
}

/** The bytes of one element. A copied tensor may have a type that is not known here. */
function widthOf({ dtype, shape, bytes }: RawTensor): number {
  if (Object.hasOwn(DTYPES, dtype)) return bytesNeeded([], DTYPES[dtype]);
  return Math.min(MAX_ELEMENT_BYTES, bytes.length / elementCount(shape) || 0);
}

/** The parts of the file, in order. */
export function writeFrame({ entries, metadata }: Frame<RawTensor>): Uint8Array[] {
  // The widest types come first, so that a reader that maps the file finds every tensor aligned.
  const ordered = [...entries.values()].sort((a, b) => widthOf(b) - widthOf(a));
  const offsets = new Map<RawTensor, number[]>();
  let next = 0;
  for (const entry of ordered) {
    offsets.set(entry, [next, next + entry.bytes.length]);
    next += entry.bytes.length;
  }
  const field = (key: string, value: unknown): string => `${JSON.stringify(key)}:${JSON.stringify(value)}`;
  const fields = [...entries].map(([key, entry]) =>
    field(key, { dtype: entry.dtype, shape: entry.shape, data_offsets: offsets.get(entry) }),
  );
  if (metadata.size > 0) fields.unshift(field(METADATA, Object.fromEntries(metadata)));
  const json = new TextEncoder().encode(`{${fields.join(',')}}`);
  const paddedLength = Math.ceil(json.length / MAX_ELEMENT_BYTES) * MAX_ELEMENT_BYTES;
  const header = new Uint8Array(LENGTH_BYTES + paddedLength).fill(SPACE);
  viewOf(header).setBigUint64(0, BigInt(header.length - LENGTH_BYTES), true);
  header.set(json, LENGTH_BYTES);
  return [header, ...ordered.map((entry) => entry.bytes)];
}
