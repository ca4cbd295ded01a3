/**
 * Reads a zip archive as PKWARE's APPNOTE describes it. fflate inflates, but its own `unzip` is not used: it allocates
 * whatever an entry claims, and ignores checksums.
 */
import { Inflate } from 'fflate';
import { concatenate, fileError, memberName, startsWith, viewOf } from './bytes.js';

export interface ZipEntry {
  readonly path: string;
  readonly isDeflated: boolean;
  readonly checksum: number;
  /** The length once inflated, as the archive claims it. */
  readonly size: number;
  readonly packed: Uint8Array;
}

/** The signature and the fixed length of each kind of record. */
const RECORDS = {
  local: [0x04034b50, 30],
  central: [0x02014b50, 46],
  end: [0x06054b50, 22],
  end64: [0x06064b50, 56],
  locator64: [0x07064b50, 20],
} as const;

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

function findDirectory(view: DataView, name?: string): { count: number; start: number; length: number } {
  let end = view.byteLength - RECORDS.end[1];
  // A comment of up to 65535 bytes may follow.
  const earliest = Math.max(0, end - 0xffff);
  while (end >= earliest && !hasRecord(view, end, 'end')) end--;
  if (end < earliest) throw fileError(name, 'is truncated: the directory at the end of the archive is missing');
  const locator = end - RECORDS.locator64[1];
  if (!hasRecord(view, locator, 'locator64')) {
    const count = view.getUint16(end + 10, true);
    return { count, length: view.getUint32(end + 12, true), start: view.getUint32(end + 16, true) };
  }
  const end64 = uint64(view, locator + 8);
  if (!hasRecord(view, end64, 'end64')) throw fileError(name, 'has a damaged zip64 directory');
  return { count: uint64(view, end64 + 32), length: uint64(view, end64 + 40), start: uint64(view, end64 + 48) };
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

/** The packed bytes that follow a local header, which must repeat the directory's name. */
function packedAt(bytes: Uint8Array, local: number, length: number, path: Uint8Array, name: string): Uint8Array {
  const view = viewOf(bytes);
  const pathStart = local + RECORDS.local[1];
  if (!hasRecord(view, local, 'local') || path.some((byte, at) => bytes[pathStart + at] !== byte)) {
    throw fileError(name, "is not where the archive's directory says");
  }
  const start = pathStart + view.getUint16(local + 26, true) + view.getUint16(local + 28, true);
  if (start + length > bytes.length) throw fileError(name, `claims ${length} bytes, more than the archive holds`);
  return bytes.subarray(start, start + length);
}

/** The entry whose central record is at `at`, and where the next record is. */
function readEntry(bytes: Uint8Array, at: number, archive?: string): [ZipEntry, number] {
  const view = viewOf(bytes);
  const [flags, method, pathLength, extraLength, commentLength] = [8, 10, 28, 30, 32].map((field) =>
    view.getUint16(at + field, true),
  );
  const [checksum, ...fields] = [16, 24, 20, 42].map((field) => view.getUint32(at + field, true));
  const extraStart = at + RECORDS.central[1] + pathLength;
  const [size, length, local] = widened(fields, bytes.subarray(extraStart, extraStart + extraLength));
  const pathBytes = bytes.subarray(extraStart - pathLength, extraStart);
  const path = new TextDecoder('utf-8', { ignoreBOM: true }).decode(pathBytes);
  const name = memberName(archive, path);
  if (flags & 1) throw fileError(name, 'is encrypted');
  if (method !== 0 && method !== 8) throw fileError(name, `is packed by zip method ${method}, not stored or deflated`);
  const packed = packedAt(bytes, local, length, pathBytes, name);
  if (method === 0 ? size !== length : size > length * LARGEST_RATIO) {
    throw fileError(name, `claims ${size} bytes, which its ${length} bytes in the archive cannot give`);
  }
  return [{ path, isDeflated: method === 8, checksum, size, packed }, extraStart + extraLength + commentLength];
}

/** Checks the directory against the file, and unpacks nothing. */
export function listZip(bytes: Uint8Array, name?: string): ZipEntry[] {
  const view = viewOf(bytes);
  const { count, start, length } = findDirectory(view, name);
  const entries: ZipEntry[] = [];
  let at = start;
  while (entries.length < count && hasRecord(view, at, 'central')) {
    const [entry, next] = readEntry(bytes, at, name);
    entries.push(entry);
    at = next;
  }
  if (entries.length < count || at !== start + length) throw fileError(name, 'has a damaged zip directory');
  // Entries that share bytes would let a small archive expand without bound.
  if (entries.reduce((total, { packed }) => total + packed.length, 0) > bytes.length) {
    throw fileError(name, 'has entries that overlap');
  }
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
function inflate({ packed, size }: ZipEntry, name: string): Uint8Array {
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
export function unpack(entry: ZipEntry, name: string): Uint8Array {
  const bytes = entry.isDeflated ? inflate(entry, name) : entry.packed;
  if (crc32(bytes) !== entry.checksum) throw fileError(name, 'is damaged: its checksum is wrong');
  return bytes;
}
