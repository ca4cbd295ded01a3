/**
 * Tensors in safetensors files. The format has neither packed integers nor scales, so those are written as ordinary
 * tensors, and one metadata entry says how they belong together.
 */

import { ARRAYS, arrayLength, type ElementType, isPacked, isStoredType, type StoredType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { asTensor, type TensorLike } from '../base/foreign.js';
import { checkFlag, checkOptions } from '../base/options.js';
import {
  checkAnyTensor,
  checkTensor,
  describeValue,
  type ReadonlyStoredTensor,
  type StoredTensor,
  type Tensor,
} from '../base/tensor.js';
import { formatShape } from '../ir/size.js';
import {
  type ByName,
  bytesOf,
  checkReading,
  concatenate,
  entriesOf,
  fileError,
  isRecord,
  memberName,
  type NameOptions,
} from './bytes.js';
import { type Catalog, missingTensor, type RawTensor, readAll } from './catalog.js';
import { bytesNeeded, decodeTensor } from './elements.js';
import {
  checkEntry,
  DTYPES,
  type Frame,
  type HeaderEntry,
  isShape,
  METADATA,
  readFrame,
  writeFrame,
} from './safetensors-header.js';
import { type ByteSource, bytesSource, finish, type Reading, readRange } from './source.js';
import { expand, scaleFits } from './stored.js';

/** The options of `readSafetensors` and `readTensors`. */
export interface ReadOptions extends NameOptions {
  /** Gives a safetensors file's f16, bf16, i8, i6 and i4 tensors as `StoredTensor`s, not expanded to f32 or i32. */
  keepStored?: boolean;
}

/** What a file holds. */
export interface TensorFile<T extends Tensor | StoredTensor = Tensor | StoredTensor> {
  /** In the file's order. A tensor of a type that cannot be read is an error only when it is taken from here. */
  tensors: Map<string, T>;
  /** Only safetensors files have any. */
  metadata: Map<string, string>;
}

/** What the format cannot say of one tensor. */
interface StorageNote {
  /** Present when the bytes are packed i4: the shape of the elements. */
  i4?: number[];
  /** Present for u8, which could otherwise be any unsigned integers. */
  u8?: number[];
  /** The same for i6. */
  i6?: number[];
  /** The name of the tensor that holds its scale. */
  scale?: string;
}

/** The format has no complex type of 128 bits. */
type WritableType = Exclude<ElementType, 'c128'>;

const NOTES = 'einloom.stored';
const NAMES: Readonly<Record<WritableType, string>> = {
  f32: 'F32',
  f64: 'F64',
  i32: 'I32',
  c64: 'C64',
  f16: 'F16',
  bf16: 'BF16',
  i8: 'I8',
  u8: 'U8',
  i6: 'U8',
  i4: 'U8',
};
const STORED: Readonly<Record<string, StoredType | undefined>> = { F16: 'f16', BF16: 'bf16', I8: 'i8' };

const packedTypeOf = (note: StorageNote): 'i4' | 'i6' | 'u8' | undefined =>
  (['i4', 'i6', 'u8'] as const).find((type) => type in note);

function isSound(note: unknown, entry: HeaderEntry | undefined, entries: Frame['entries']): boolean {
  if (!entry || !isRecord(note)) return false;
  const packed = packedTypeOf(note);
  const { scale } = note;
  const shape = packed ? note[packed] : entry.shape;
  if (Object.keys(note).some((key) => key !== packed && key !== 'scale') || !isShape(shape)) return false;
  const fits = packed
    ? entry.dtype === 'U8' && arrayLength(packed, bytesNeeded(shape, 'u1')) === entry.length
    : STORED[entry.dtype];
  if (!fits) return false;
  const factors = entries.get(scale as string);
  return scale === undefined || (factors?.dtype === 'F32' && scaleFits(factors.shape, shape));
}

function readNotes({ entries, metadata }: Frame, name?: string): Map<string, StorageNote> {
  let notes: unknown;
  try {
    notes = JSON.parse(metadata.get(NOTES) ?? '{}');
  } catch {
    notes = undefined;
  }
  if (!isRecord(notes)) throw fileError(name, `has damaged '${NOTES}' metadata`);
  for (const [key, note] of Object.entries(notes)) {
    if (!isSound(note, entries.get(key), entries)) {
      throw fileError(memberName(name, key), `is missing, or is not what the '${NOTES}' metadata says`);
    }
  }
  return new Map(Object.entries(notes as Record<string, StorageNote>));
}

function plainTensor({ dtype, shape, bytes }: RawTensor, name: string): Tensor {
  return decodeTensor(bytes, DTYPES[dtype], shape, true, name);
}

function storedTensor({ dtype: written, shape, bytes }: RawTensor, note: StorageNote): StoredTensor | undefined {
  const packed = packedTypeOf(note);
  const dtype = packed ?? STORED[written];
  return (
    dtype && { dtype, data: new ARRAYS[dtype](new Uint8Array(bytes).buffer), shape: (packed && note[packed]) ?? shape }
  );
}

export function* safetensorsCatalog(source: ByteSource, name?: string): Reading<Catalog> {
  const { entries, metadata } = yield* readFrame(source, name);
  const notes = readNotes({ entries, metadata }, name);
  metadata.delete(NOTES);
  const scales = new Set([...notes.values()].map(({ scale }) => scale));
  const names = [...entries.keys()].filter((key) => !scales.has(key));
  const entryNamed = (key: string): HeaderEntry => {
    if (!entries.has(key)) throw missingTensor(name, key, names);
    return entries.get(key) as HeaderEntry;
  };
  function* readRaw(key: string): Reading<RawTensor> {
    const { dtype, shape, start, length } = entryNamed(key);
    return { dtype, shape: [...shape], bytes: yield* readRange(source, start, start + length, name) };
  }
  function* read(key: string, keepStored?: boolean): Reading<Tensor | StoredTensor> {
    const member = memberName(name, key);
    checkEntry(entryNamed(key), member);
    const raw = yield* readRaw(key);
    const note = notes.get(key) ?? {};
    const stored = storedTensor(raw, note);
    if (!stored) return plainTensor(raw, member);
    if (note.scale !== undefined) stored.scale = (yield* read(note.scale)) as Tensor;
    return keepStored ? stored : expand(stored);
  }
  return { names, metadata, read, readRaw };
}

/**
 * Reads a safetensors file into fresh tensors. F64 becomes f64, the other floats f32, and C64 c64; integers convert as in
 * `readNpy`. A tensor that was written with a scale is multiplied by it, unless `keepStored` is set.
 *
 * @param bytes The whole file.
 * @param options `keepStored` keeps compact types as they are, and `name` is what to call the file in errors.
 * @example
 * const { tensors, metadata } = readSafetensors(writeSafetensors({ w: eye(2) }, { metadata: { epoch: '7' } }));
 * tensors.get('w'); // => [[1, 0], [0, 1]]
 * metadata.get('epoch'); // => '7'
 */
export function readSafetensors(bytes: Uint8Array, options?: ReadOptions & { keepStored?: false }): TensorFile<Tensor>;
export function readSafetensors(bytes: Uint8Array, options?: ReadOptions): TensorFile;
export function readSafetensors(bytes: Uint8Array, options: ReadOptions = {}): TensorFile {
  checkReading(bytes, options, ['name', 'keepStored'], 'readSafetensors');
  checkFlag(options.keepStored, 'keepStored');
  const catalog = finish(safetensorsCatalog(bytesSource(bytes), options.name));
  return { tensors: readAll(catalog, options.keepStored), metadata: catalog.metadata };
}

function checkText(text: unknown, what: string, reserved?: string): void {
  if (typeof text === 'string' && text !== reserved && !/\p{Cs}/u.test(text)) return;
  const problem = reserved && text === reserved ? 'is reserved' : 'is not well-formed text';
  throw new EinloomError('argument', `${what} cannot be ${describeValue(text)}, which ${problem}.`);
}

function rawTensorOf(tensor: Tensor | StoredTensor, dtype: WritableType): RawTensor {
  const bytes = bytesOf(tensor.data);
  return { dtype: NAMES[dtype], shape: isPacked(dtype) ? [bytes.length] : tensor.shape, bytes };
}

function rawScaleOf(scale: Tensor, shape: readonly number[], name: string): RawTensor {
  const dtype = checkTensor(scale, `The scale of '${name}'`);
  if (dtype !== 'f32') throw new EinloomError('dtype', `The scale of '${name}' must be f32, but is ${dtype}.`);
  if (scaleFits(scale.shape, shape)) return rawTensorOf(scale, dtype);
  const shapes = `${formatShape(scale.shape)}, which does not divide ${formatShape(shape)}`;
  throw new EinloomError('shape', `The scale of '${name}' has shape ${shapes} into blocks.`);
}

/** Fills `entries`, and gives the notes that reading them back needs. */
function addTensors(
  tensors: ReadonlyMap<string, TensorLike | ReadonlyStoredTensor>,
  entries: Map<string, RawTensor>,
): [string, StorageNote][] {
  return [...tensors].flatMap(([name, given]) => {
    checkText(name, 'The name of a tensor', METADATA);
    const tensor = asTensor(given, `'${name}'`);
    const dtype = checkAnyTensor(tensor, `'${name}'`);
    if (dtype === 'c128') {
      throw new EinloomError(
        'dtype',
        `'${name}' is c128, which safetensors lacks. Cast it to c64, or write an .npz file.`,
      );
    }
    const isBytes = NAMES[dtype as WritableType] === 'U8';
    const note: StorageNote = isBytes ? { [dtype]: tensor.shape } : {};
    entries.set(name, rawTensorOf(tensor, dtype));
    const scale = isStoredType(dtype) && (tensor as StoredTensor).scale;
    if (scale) {
      note.scale = `${name}.scale`;
      while (tensors.has(note.scale)) note.scale += '_';
      entries.set(note.scale, rawScaleOf(asTensor(scale, `The scale of '${name}'`), tensor.shape, name));
    }
    return isBytes || scale ? [[name, note]] : [];
  });
}

/** What `writeSafetensors` writes, for a caller that adds to it or writes it in parts. */
export function frameOf(tensors: ByName<TensorLike | ReadonlyStoredTensor>, given: ByName<string>): Frame<RawTensor> {
  const metadata = new Map(entriesOf(given, '`metadata`'));
  for (const [key, text] of metadata) {
    checkText(key, 'A key of `metadata`', NOTES);
    checkText(text, `The metadata '${key}'`);
  }
  const entries = new Map<string, RawTensor>();
  const notes = addTensors(new Map(entriesOf(tensors, 'The argument of writeSafetensors')), entries);
  if (notes.length > 0) metadata.set(NOTES, JSON.stringify(Object.fromEntries(notes)));
  return { entries, metadata };
}

/**
 * The bytes of a safetensors file. Stored tensors stay compact, and `keepStored` reads them back as they were.
 *
 * @param tensors An object or a `Map` of tensors by name.
 * @param options `metadata` has strings to keep beside them.
 * @example
 * writeFileSync('layer.safetensors', writeSafetensors({ w: eye(2) }, { metadata: { epoch: '7' } }));
 */
export function writeSafetensors(
  tensors: ByName<TensorLike | ReadonlyStoredTensor>,
  options: { metadata?: ByName<string> } = {},
): Uint8Array {
  checkOptions(options, ['metadata'], 'writeSafetensors');
  return concatenate(writeFrame(frameOf(tensors, options.metadata ?? {})));
}
