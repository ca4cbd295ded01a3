/** The header of a .npy file: a magic string, a version, a length, and a Python dictionary that describes the array. */
import { EinloomError } from '../base/errors.js';
import { fileError, isPickle, startsWith, unreadable, viewOf } from './bytes.js';

export interface NpyHeader {
  /** NumPy's code for the element type, such as `<f4`. */
  readonly descr: string;
  readonly fortranOrder: boolean;
  readonly shape: number[];
  /** Where the elements start. */
  readonly dataOffset: number;
}

const MAGIC = '\x93NUMPY';
const LENGTH_OFFSET = MAGIC.length + 2;
const ALIGNMENT = 64;
/** NumPy's own limit. Only a structured type could need more. */
const MAX_HEADER_BYTES = 10_000;
const MAX_AXES = 64;

export const isNpy = (bytes: Uint8Array): boolean => startsWith(bytes, MAGIC);

function checkMagic(bytes: Uint8Array, name?: string): void {
  if (bytes.length === 0) throw fileError(name, 'is empty');
  if (startsWith(bytes, MAGIC.slice(0, bytes.length))) return;
  if (startsWith(bytes, 'PK')) throw fileError(name, 'is a zip archive, such as an .npz file, not a single .npy array');
  if (isPickle(bytes)) throw fileError(name, 'is a Python pickle, not a .npy array');
  throw fileError(name, 'is not a .npy file: it does not start with \\x93NUMPY');
}

/** The source text of each value of a dictionary of strings, words and flat tuples. */
function parseDictionary(text: string): Map<string, string> | undefined {
  if (!text.startsWith('{') || !text.endsWith('}')) return undefined;
  const body = text.slice(1, -1).trim();
  const entries = [...body.matchAll(/(['"])(\w+)\1\s*:\s*('[^']*'|"[^"]*"|\([^()]*\)|\w+)\s*(?:,\s*|$)/gy)];
  if (entries.map(([entry]) => entry).join('') !== body) return undefined;
  return new Map(entries.map(([, , key, value]) => [key, value]));
}

function parseShape(tuple: string): number[] | undefined {
  if (!tuple.startsWith('(')) return undefined;
  const items = tuple.slice(1, -1).split(',');
  if (items[items.length - 1].trim() === '') items.pop();
  // Python 2 wrote an L after a long integer.
  const shape = items.map((item) => Number(/^(\d+)L?$/.exec(item.trim())?.[1]));
  return shape.length <= MAX_AXES && shape.every(Number.isSafeInteger) ? shape : undefined;
}

function parseHeader(text: string, name?: string): Omit<NpyHeader, 'dataOffset'> {
  if (/['"]descr['"]\s*:\s*\[/.test(text))
    throw unreadable(name, 'holds a structured array. Save each field by itself');
  const fields = parseDictionary(text);
  const descr = /^['"]([ -~]*)['"]$/.exec(fields?.get('descr') ?? '')?.[1];
  const order = fields?.get('fortran_order');
  const shape = parseShape(fields?.get('shape') ?? '');
  if (fields?.size !== 3 || !descr || !shape || (order !== 'True' && order !== 'False')) {
    throw fileError(name, `has a damaged header: ${text.slice(0, 100).replace(/[^ -~]/g, '?')}`);
  }
  return { descr, fortranOrder: order === 'True', shape };
}

export function readHeader(bytes: Uint8Array, name?: string): NpyHeader {
  checkMagic(bytes, name);
  if (bytes.length < LENGTH_OFFSET + 4) throw fileError(name, `is truncated: it has only ${bytes.length} bytes`);
  const [major, minor] = bytes.subarray(MAGIC.length, LENGTH_OFFSET);
  if (major < 1 || major > 3 || minor !== 0) {
    throw fileError(name, `has .npy version ${major}.${minor}, but only 1.0, 2.0 and 3.0 can be read`);
  }
  const view = viewOf(bytes);
  const length = major === 1 ? view.getUint16(LENGTH_OFFSET, true) : view.getUint32(LENGTH_OFFSET, true);
  const start = LENGTH_OFFSET + (major === 1 ? 2 : 4);
  const dataOffset = start + length;
  if (dataOffset > bytes.length) {
    throw fileError(name, `is truncated: its header needs ${dataOffset} bytes, but it has ${bytes.length}`);
  }
  if (length > MAX_HEADER_BYTES)
    throw unreadable(name, `has a header of ${length} bytes, too long for an array of numbers`);
  // Version 3 is UTF-8 and the others Latin-1, but they differ only in the field names of structured types.
  return { ...parseHeader(String.fromCharCode(...bytes.subarray(start, dataOffset)).trim(), name), dataOffset };
}

/** A version 1.0 header for a row-major array, padded so that the elements are aligned. */
export function writeHeader(descr: string, shape: readonly number[]): Uint8Array {
  if (shape.length > MAX_AXES) {
    throw new EinloomError('shape', `A .npy file holds at most ${MAX_AXES} axes, but the tensor has ${shape.length}.`);
  }
  const tuple = shape.length === 1 ? `(${shape[0]},)` : `(${shape.join(', ')})`;
  const dictionary = `{'descr': '${descr}', 'fortran_order': False, 'shape': ${tuple}, }`;
  const start = LENGTH_OFFSET + 2;
  const length = Math.ceil((start + dictionary.length + 1) / ALIGNMENT) * ALIGNMENT - start;
  const text = `${MAGIC}${String.fromCharCode(1, 0, length & 0xff, length >> 8)}${dictionary.padEnd(length - 1)}\n`;
  return Uint8Array.from(text, (character) => character.charCodeAt(0));
}
