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
  local: { signature: 0x04034b50, length: 30 },
  central: { signature: 0x02014b50, length: 46 },
  end: { signature: 0x06054b50, length: 22 },
  end64: { signature: 0x06064b50, length: 56 },
  locator64: { signature: 0x07064b50, length: 20 },
} as const;

/** Where each field is in a record of the central directory. */
const CENTRAL = {
  flags: 8,
  method: 10,
  checksum: 16,
  length: 20,
  size: 24,
  pathLength: 28,
  extraLength: 30,
  commentLength: 32,
  local: 42,
};
/** The same in a local header, the two kinds of end record, and the locator of the 64-bit one. */
const LOCAL = { pathLength: 26, extraLength: 28 };
const END = { count: 10, length: 12, start: 16 };
const END64 = { count: 32, length: 40, start: 48 };
const LOCATOR64 = { end: 8 };

const ENCRYPTED_FLAG = 1;
const ZIP64_EXTRA_ID = 1;
const CRC_POLYNOMIAL = 0xedb88320;
const STORED = 0;
const DEFLATED = 8;
const MAX_COMMENT_BYTES = 0xffff;
/** A 32-bit field with this value is found in the zip64 extra field. */
const OVERFLOW = 0xffffffff;
/** At best, deflate spends two bits on 258 bytes. */
const MAX_DEFLATE_RATIO = 1032;
const INFLATE_STEP = 16_384;

export const isZip = (bytes: Uint8Array): boolean => startsWith(bytes, 'PK\x03\x04') || startsWith(bytes, 'PK\x05\x06');

const uint64 = (view: DataView, at: number): number => Number(view.getBigUint64(at, true));

function hasRecord(view: DataView, at: number, kind: keyof typeof RECORDS): boolean {
  const { signature, length } = RECORDS[kind];
  return at >= 0 && at + length <= view.byteLength && view.getUint32(at, true) === signature;
}

function* findDirectory(source: ByteSource, name?: string): Reading<{ count: number; start: number; length: number }> {
  const tail = RECORDS.locator64.length + RECORDS.end.length + MAX_COMMENT_BYTES;
  const view = viewOf(yield* readRange(source, Math.max(0, source.length - tail), source.length, name));
  let end = view.byteLength - RECORDS.end.length;
  while (end >= 0 && !hasRecord(view, end, 'end')) end--;
  if (end < 0) throw fileError(name, 'is truncated: the directory at the end of the archive is missing');
  const locator = end - RECORDS.locator64.length;
  if (!hasRecord(view, locator, 'locator64')) {
    const count = view.getUint16(end + END.count, true);
    return { count, length: view.getUint32(end + END.length, true), start: view.getUint32(end + END.start, true) };
  }
  const place = uint64(view, locator + LOCATOR64.end);
  const end64 = viewOf(yield* readRange(source, place, place + RECORDS.end64.length, name));
  if (!hasRecord(end64, 0, 'end64')) throw fileError(name, 'has a damaged zip64 directory');
  return { count: uint64(end64, END64.count), length: uint64(end64, END64.length), start: uint64(end64, END64.start) };
}

/** Replaces each field that overflowed by the next number of the zip64 extra field. */
function widened(fields: readonly number[], extra: Uint8Array): number[] {
  const view = viewOf(extra);
  let at = 0;
  while (at + 4 <= extra.length && view.getUint16(at, true) !== ZIP64_EXTRA_ID) at += 4 + view.getUint16(at + 2, true);
  at += 4;
  return fields.map((field) => {
    if (field !== OVERFLOW || at + 8 > extra.length) return field;
    at += 8;
    return uint64(view, at - 8);
  });
}

/** Where the packed bytes start: after a local header, which must repeat the directory's name. */
function* startOf(source: ByteSource, { local, length, pathBytes }: ZipEntry, name: string): Reading<number> {
  const fixed = RECORDS.local.length;
  const header = yield* readRange(source, local, local + fixed + pathBytes.length, name);
  const view = viewOf(header);
  if (!hasRecord(view, 0, 'local') || pathBytes.some((byte, at) => header[fixed + at] !== byte)) {
    throw fileError(name, "is not where the archive's directory says");
  }
  const start = local + fixed + view.getUint16(LOCAL.pathLength, true) + view.getUint16(LOCAL.extraLength, true);
  if (start + length > source.length) throw fileError(name, `claims ${length} bytes, more than the archive holds`);
  return start;
}

/** The entry whose central record is at `at`, and where the next record is. */
function readEntry(bytes: Uint8Array, at: number): [ZipEntry, number] {
  const view = viewOf(bytes);
  const uint16 = (field: number): number => view.getUint16(at + field, true);
  const uint32 = (field: number): number => view.getUint32(at + field, true);
  const pathStart = at + RECORDS.central.length;
  const extraStart = pathStart + uint16(CENTRAL.pathLength);
  const extraEnd = extraStart + uint16(CENTRAL.extraLength);
  const narrow = [CENTRAL.size, CENTRAL.length, CENTRAL.local].map(uint32);
  const [size, length, local] = widened(narrow, bytes.subarray(extraStart, extraEnd));
  const pathBytes = bytes.subarray(pathStart, extraStart);
  const entry = {
    path: new TextDecoder('utf-8', { ignoreBOM: true }).decode(pathBytes),
    pathBytes,
    isEncrypted: (uint16(CENTRAL.flags) & ENCRYPTED_FLAG) !== 0,
    method: uint16(CENTRAL.method),
    checksum: uint32(CENTRAL.checksum),
    size,
    length,
    local,
  };
  return [entry, extraEnd + uint16(CENTRAL.commentLength)];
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
    for (let bit = 0; bit < 8; bit++) remainder = (remainder >>> 1) ^ (remainder & 1 ? CRC_POLYNOMIAL : 0);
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
  if (method === STORED ? size !== length : size > length * MAX_DEFLATE_RATIO) {
    throw fileError(name, `claims ${size} bytes, which its ${length} bytes in the archive cannot give`);
  }
  const packed = yield* readRange(source, start, start + length, name);
  const bytes = method === DEFLATED ? inflate(packed, size, name) : packed;
  if (crc32(bytes) !== entry.checksum) throw fileError(name, 'is damaged: its checksum is wrong');
  return bytes;
}
