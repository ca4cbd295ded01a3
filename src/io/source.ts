/**
 * Files that are read a range at a time. Bytes in memory and files on a disk answer at once, and a `Blob` later, so
 * each reader is written once, as a generator, and is run by `finish` or by `finishLater`.
 */
import { EinloomError } from '../base/errors.js';
import { describeValue } from '../base/tensor.js';
import { allocateBytes, fileError, isBytes } from './bytes.js';

/** A file of which only the parts that are needed are read. */
export interface ByteSource<Bytes = Uint8Array | Promise<Uint8Array>> {
  /** In bytes. */
  readonly length: number;
  /**
   * Gives a range of the bytes.
   *
   * @param start The offset of the first.
   * @param end That of the one after the last.
   */
  read(start: number, end: number): Bytes;
}

/** Work that yields what it may have to wait for, and is given back the value. */
export type Reading<T> = Generator<unknown, T, unknown>;

/** Neither Node nor browsers read or write 2 GiB in one call. */
export const LONGEST_TRANSFER = 2 ** 30;

export function* waitFor<T>(value: T | Promise<T>): Reading<T> {
  return (yield value) as T;
}

/** For sources that answer at once. */
export function finish<T>(reading: Reading<T>): T {
  let step = reading.next();
  while (!step.done) step = reading.next(step.value);
  return step.value;
}

export async function finishLater<T>(reading: Reading<T>): Promise<T> {
  let step = reading.next();
  while (!step.done) step = reading.next(await step.value);
  return step.value;
}

/** The part of a range that is inside the file. It may be a view of the caller's memory. */
export function* readRange(source: ByteSource, start: number, end: number, name?: string): Reading<Uint8Array> {
  const stop = Math.min(end, source.length);
  if (stop <= start) return new Uint8Array();
  const bytes = yield* waitFor(source.read(start, stop));
  if (!isBytes(bytes))
    throw new EinloomError('argument', `\`read\` must give a Uint8Array, but gave ${describeValue(bytes)}.`);
  if (bytes.length === stop - start) return bytes;
  throw fileError(name, `gave ${bytes.length} bytes when it was asked for the ${stop - start} from byte ${start}`);
}

export function isByteSource(value: unknown): value is ByteSource {
  const { length, read } = (value ?? {}) as ByteSource;
  return typeof read === 'function' && Number.isSafeInteger(length) && length >= 0;
}

export function bytesSource(bytes: Uint8Array): ByteSource<Uint8Array> {
  return { length: bytes.length, read: (start, end) => bytes.subarray(start, end) };
}

export function blobSource(blob: Blob): ByteSource {
  const piece = async (start: number, end: number) => new Uint8Array(await blob.slice(start, end).arrayBuffer());
  return {
    length: blob.size,
    async read(start, end) {
      if (end - start <= LONGEST_TRANSFER) return piece(start, end);
      const bytes = allocateBytes(end - start);
      for (let at = start; at < end; at += LONGEST_TRANSFER) {
        bytes.set(await piece(at, Math.min(end, at + LONGEST_TRANSFER)), at - start);
      }
      return bytes;
    },
  };
}
