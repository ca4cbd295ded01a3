/**
 * Reads a zip archive as PKWARE's APPNOTE describes it. fflate inflates, but its own `unzip` is not used: it allocates
 * whatever an entry claims, and ignores checksums.
 */
import { Inflate } from 'fflate';
import { concatenate, fileError, startsWith, viewOf } from './bytes.js';
import { type ByteSource, type Reading, readRange } from './source.js';

export interface ZipEntry {
  readonly path: string;
  readonly pathBytes: Uint8Array;
  readonly isEncrypted: boolean;
  readonly method: number;
  readonly checksum: number;
  /** The length once inflated, as the archive claims it. */
  readonly size: number;
  /** The length in the archive. */
  readonly length: number;
  /** Where its local header is. */
  readonly local: number;
}

/** The signature and the fixed length of each kind of record. */
const RECORDS = {
  local: [0x04034b50, 30],
  central: [0x02014b50, 46],
  end: [0x06054b50, 22],
  end64: [0x06064b50, 56],
  locator64: [0x07064b50, 20],
} as const;

const STORED = 0;
const DEFLATED = 8;
const LONGEST_COMMENT = 0xffff;
/** A 32-bit field with this value is found in the zip64 extra field. */
const OVERFLOW = 0xffffffff;
/** At best, deflate spends two bits on 258 bytes. */
const LARGEST_RATIO = 1032;
const INFLATE_STEP = 16_384;

export const isZip = (bytes: Uint8Array): boolean => startsWith(bytes, 'PK\x03\x04') || startsWith(bytes, 'PK\x05\x06');

const uint64 = (view: DataView, at: number): number => Number(view.getBigUint64(at, true));

function hasRecord(view: DataView, at: number, kind: keyof typeof RECORDS): boolean {
  const [signature, length] = RECORDS[kind];
  return at >= 0 && at + length <= view.byteLength && view.getUint32(at, true) === signature;
}

function* findDirectory(source: ByteSource, name?: string): Reading<{ count: number; start: number; length: number }> {
  const tail = RECORDS.locator64[1] + RECORDS.end[1] + LONGEST_COMMENT;
  const view = viewOf(yield* readRange(source, Math.max(0, source.length - tail), source.length, name));
  let end = view.byteLength - RECORDS.end[1];
  while (end >= 0 && !hasRecord(view, end, 'end')) end--;
  if (end < 0) throw fileError(name, 'is truncated: the directory at the end of the archive is missing');
  const locator = end - RECORDS.locator64[1];
  if (!hasRecord(view, locator, 'locator64')) {
    const count = view.getUint16(end + 10, true);
    return { count, length: view.getUint32(end + 12, true), start: view.getUint32(end + 16, true) };
  }
  const place = uint64(view, locator + 8);
  const end64 = viewOf(yield* readRange(source, place, place + RECORDS.end64[1], name));
  if (!hasRecord(end64, 0, 'end64')) throw fileError(name, 'has a damaged zip64 directory');
  return { count: uint64(end64, 32), length: uint64(end64, 40), start: uint64(end64, 48) };
}

/** Replaces each field that overflowed by the next number of the zip64 extra field. */
function widened(fields: readonly number[], extra: Uint8Array): number[] {
  const view = viewOf(extra);
  let at = 0;
  while (at + 4 <= extra.length && view.getUint16(at, true) !== 1) at += 4 + view.getUint16(at + 2, true);
  at += 4;
  return fields.map((field) => {
    if (field !== OVERFLOW || at + 8 > extra.length) return field;
    at += 8;
    return uint64(view, at - 8);
  });
}

/** Where the packed bytes start: after a local header, which must repeat the directory's name. */
function* startOf(source: ByteSource, { local, length, pathBytes }: ZipEntry, name: string): Reading<number> {
  const fixed = RECORDS.local[1];
  const header = yield* readRange(source, local, local + fixed + pathBytes.length, name);
  const view = viewOf(header);
  if (!hasRecord(view, 0, 'local') || pathBytes.some((byte, at) => header[fixed + at] !== byte)) {
    throw fileError(name, "is not where the archive's directory says");
  }
  const start = local + fixed + view.getUint16(26, true) + view.getUint16(28, true);
  if (start + length > source.length) throw fileError(name, `claims ${length} bytes, more than the archive holds`);
  return start;
}

/** The entry whose central record is at `at`, and where the next record is. */
function readEntry(bytes: Uint8Array, at: number): [ZipEntry, number] {
  const view = viewOf(bytes);
  const [flags, method, pathLength, extraLength, commentLength] = [8, 10, 28, 30, 32].map((field) =>
    view.getUint16(at + field, true),
  );
  const [checksum, ...fields] = [16, 24, 20, 42].map((field) => view.getUint32(at + field, true));
  const extraStart = at + RECORDS.central[1] + pathLength;
  const [size, length, local] = widened(fields, bytes.subarray(extraStart, extraStart + extraLength));
  const pathBytes = bytes.subarray(extraStart - pathLength, extraStart);
  const path = new TextDecoder('utf-8', { ignoreBOM: true }).decode(pathBytes);
  const entry = { path, pathBytes, isEncrypted: (flags & 1) === 1, method, checksum, size, length, local };
  return [entry, extraStart + extraLength + commentLength];
}

/** Reads the directory, and no entry. */
export function* listZip(source: ByteSource, name?: string): Reading<ZipEntry[]> {
  const { count, start, length } = yield* findDirectory(source, name);
  const directory = yield* readRange(source, start, start + length, name);
  const view = viewOf(directory);
  const entries: ZipEntry[] = [];
  let at = 0;
  while (entries.length < count && hasRecord(view, at, 'central')) {
    const [entry, next] = readEntry(directory, at);
    entries.push(entry);
    at = next;
  }
  if (entries.length < count || at !== length) throw fileError(name, 'has a damaged zip directory');
  // Entries that share bytes would let a small archive expand without bound. One that is too long fails by itself.
  const lengths = entries.map((entry) => entry.length).filter((own) => own <= source.length);
  if (lengths.reduce((total, own) => total + own, 0) > source.length) throw fileError(name, 'has entries that overlap');
  return entries;
}

let crcTable: Int32Array | undefined;

function crc32(bytes: Uint8Array): number {
  crcTable ??= Int32Array.from({ length: 256 }, (_, byte) => {
    let remainder = byte;
    for (let bit = 0; bit < 8; bit++) remainder = (remainder >>> 1) ^ (remainder & 1 ? 0xedb88320 : 0);
    return remainder;
  });
  let crc = -1;
  for (let at = 0; at < bytes.length; at++) crc = crcTable[(crc ^ bytes[at]) & 0xff] ^ (crc >>> 8);
  return ~crc >>> 0;
}

/** Works in steps, so that memory grows with what the entry really holds and stops just past what it claims. */
function inflate(packed: Uint8Array, size: number, name: string): Uint8Array {
  const parts: Uint8Array[] = [];
  let length = 0;
  const stream = new Inflate((part) => {
    parts.push(part);
    length += part.length;
  });
  try {
    for (let at = 0; at < packed.length && length <= size; at += INFLATE_STEP) {
      stream.push(packed.subarray(at, at + INFLATE_STEP), at + INFLATE_STEP >= packed.length);
    }
  } catch (cause) {
    throw fileError(name, `cannot be inflated: ${(cause as Error).message}`);
  }
  if (length !== size) throw fileError(name, `claims ${size} bytes, but holds ${length > size ? 'more' : length}`);
  return concatenate(parts);
}

/** `name` is what to call the entry in an error message. */
export function* unpack(source: ByteSource, entry: ZipEntry, name: string): Reading<Uint8Array> {
  const { method, size, length } = entry;
  if (entry.isEncrypted) throw fileError(name, 'is encrypted');
  if (method !== STORED && method !== DEFLATED)
    throw fileError(name, `is packed by zip method ${method}, not stored or deflated`);
  const start = yield* startOf(source, entry, name);
  if (method === STORED ? size !== length : size > length * LARGEST_RATIO) {
    throw fileError(name, `claims ${size} bytes, which its ${length} bytes in the archive cannot give`);
  }
  const packed = yield* readRange(source, start, start + length, name);
  const bytes = method === DEFLATED ? inflate(packed, size, name) : packed;
  if (crc32(bytes) !== entry.checksum) throw fileError(name, 'is damaged: its checksum is wrong');
  return bytes;
}
