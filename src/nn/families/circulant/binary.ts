/** Binary embeddings by isotropic iterative quantization (IIQ). */

import { EinloomError } from '../../../base/errors.js';
import { asTensor, type TensorLike } from '../../../base/foreign.js';
import { checkCount, checkOptions } from '../../../base/options.js';
import { type ProgressOptions, progressReporter } from '../../../base/progress.js';
import { checkTensor, type ReadonlyStoredTensor, type StoredTensor, type Tensor } from '../../../base/tensor.js';
import { formatShape, sameShape } from '../../../ir/size.js';
import { eigh } from '../../../linalg/eigh.js';
import { qr } from '../../../linalg/qr.js';
import { svd } from '../../../linalg/svd.js';
import { einsum } from '../../../ops/einsum.js';
import { add, cast, floor, greaterEqual, less, mul, square, sub } from '../../../ops/elementwise.js';
import { gather } from '../../../ops/lookup.js';
import { pad } from '../../../ops/pad.js';
import { matmul, outer } from '../../../ops/products.js';
import { randomNormal } from '../../../ops/random.js';
import { iota } from '../../../ops/rearrange.js';
import { mean, norm, sum } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { slice } from '../../../ops/slice.js';
import { toStored } from '../../../ops/stored.js';
import { tensor } from '../../../ops/tensor.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import type { Structure } from '../../structure.js';

/** A sign for each of `bits` columns of a table. */
export interface BinaryCodes<Packed extends ReadonlyStoredTensor = StoredTensor> {
  /** i8, of shape `[rows, ceil(bits / 8)]`. The lowest bit comes first, and is set for +1. Spare bits are clear. */
  readonly packed: Packed;
  /** The length of a code. */
  readonly bits: number;
}

/** The options of `isotropicCodes`. */
export interface IsotropicOptions extends ProgressOptions {
  /** The length of a code: by default, the width of the table. */
  bits?: number;
  /** How many of the strongest principal directions to remove: 2 by default. 0 gives plain iterative quantization. */
  directions?: number;
  /** How many times the rotation is refitted; 50 by default. */
  iterations?: number;
  /** For the first rotation; 0 by default. */
  seed?: number;
}

/** The options of `binaryEmbeddingWeight`. */
export interface BinaryEmbeddingOptions extends Pick<IsotropicOptions, 'directions' | 'iterations'> {
  /** The signs to start from; random ones by default. */
  codes?: BinaryCodes<ReadonlyStoredTensor>;
}

function readTable(given: TensorLike, caller: string): Tensor {
  const table = asTensor(given, `The table of ${caller}`);
  checkTensor(table, `The table of ${caller}`);
  if (table.shape.length === 2 && !table.shape.includes(0)) return table;
  throw new EinloomError('shape', `${caller} needs a matrix with entries, but has shape ${formatShape(table.shape)}.`);
}

function checkCodes(codes: BinaryCodes<ReadonlyStoredTensor>, caller: string): void {
  const { packed, bits } = Object(codes) as BinaryCodes;
  const isPacked = packed?.data instanceof Int8Array && checkTensor(packed, 'The codes') === 'i8';
  if (isPacked && Number.isInteger(bits) && sameShape(packed.shape.slice(1), [Math.ceil(bits / 8)])) return;
  throw new EinloomError('argument', `${caller} needs codes, { packed, bits }, as isotropicCodes gives them.`);
}

/** The signs of a matrix, eight to a byte. Zero counts as positive. */
function packSigns(values: Tensor): BinaryCodes {
  const [rows, bits] = values.shape;
  const spareBits = 8 * Math.ceil(bits / 8) - bits;
  const set = reshape(pad(greaterEqual(values, 0), [[0, spareBits]], { axis: [1] }), [rows, -1, 8]);
  return { packed: toStored(matmul(set, tensor([1, 2, 4, 8, 16, 32, 64, -128])), 'i8'), bits };
}

/** The values of an i8. */
const BYTE = { least: -128, count: 256 };

/** Looks each byte's eight signs up in a table. */
function unpackSigns(bytes: Traced, bits: number): Traced {
  // Floats have no bit operations: `floor(byte / 2 ** k)` is odd where bit `k` is set, in two's complement too.
  const shifted = floor(outer(add(iota(BYTE.count), BYTE.least), tensor(Array.from({ length: 8 }, (_, k) => 2 ** -k))));
  const table = sub(mul(sub(shifted, mul(floor(mul(shifted, 0.5)), 2)), 2), 1);
  const signs = gather(table, cast(sub(bytes, BYTE.least), 'i32'));
  return slice(reshape(signs, [...bytes.shape.slice(0, -1), 8 * Math.ceil(bits / 8)]), { axis: -1, stop: bits });
}

function gram(table: Tensor): Tensor {
  return einsum('na,nb->ab', table, table);
}

/** The centered table without its strongest directions, in `bits` columns. */
function isotropic(table: Tensor, bits: number, directions: number): Tensor {
  const centered = sub(table, mean(table, { axis: 0 }));
  const kept = slice(eigh(gram(centered)).vectors, { axis: 1, start: directions, stop: directions + bits });
  return bits < table.shape[1] ? matmul(centered, kept) : einsum('na,ak,bk->nb', centered, kept, kept);
}

/**
 * Turns each row of a table into signs, one bit each, keeping the angles between rows. It centers the table, removes
 * its strongest directions, and rotates the rest towards the corners of the cube. `losses` has each iteration's mean
 * squared distance from them, which never rises.
 *
 * @param table A matrix, such as an embedding with a row for each token.
 * @param options The number of `bits` in a code, and the effort.
 * @example
 * const codes = await isotropicCodes(randomNormal([100, 32]), { bits: 16, iterations: 10 });
 * codes.packed.shape; // => [100, 2]
 */
export async function isotropicCodes(
  table: TensorLike,
  options: IsotropicOptions = {},
): Promise<BinaryCodes & { readonly losses: number[] }> {
  checkOptions(options, ['bits', 'directions', 'iterations', 'seed', 'onProgress', 'signal'], 'isotropicCodes');
  const plain = readTable(table, 'isotropicCodes');
  const width = plain.shape[1];
  const { bits = width, directions = 2, iterations = 50, seed = 0 } = options;
  checkCount(bits, 1, 'bits', width);
  checkCount(directions, 0, 'directions', bits < width ? width - bits : width - 1);
  checkCount(iterations, 0, 'iterations');
  const report = progressReporter(iterations, options);
  const losses: number[] = [];
  await report(0);
  const even = isotropic(plain, bits, directions);
  let rotated = matmul(even, qr(randomNormal([bits, bits], { seed })).q);
  for (let done = 1; done <= iterations; done++) {
    const signs = sub(1, mul(less(rotated, 0), 2));
    const { u, vt } = svd(einsum('na,nb->ab', even, signs));
    rotated = matmul(even, matmul(u, vt));
    losses.push(mean(square(sub(signs, rotated))).data[0]);
    await report(done);
  }
  return { ...packSigns(rotated), losses };
}

/**
 * A second-order estimate of how evenly the rows of a table point in all directions. It is 1 at best.
 *
 * @param table A matrix, such as an embedding with a row for each token.
 * @example
 * isotropyOf(randomNormal([1000, 8], { std: 0.1 })) > 0.9; // => true
 */
export function isotropyOf(table: TensorLike): number {
  const plain = readTable(table, 'isotropyOf');
  const wide = cast(plain, 'f64');
  const [rows, width] = plain.shape;
  const drift = norm(sum(wide, { axis: 0 })).data[0];
  const squares = eigh(gram(wide)).values.data;
  return (rows - drift + squares[width - 1] / 2) / (rows + drift + squares[0] / 2);
}

const bitCount = (byte: number): number => (byte === 0 ? 0 : 1 + bitCount(byte & (byte - 1)));
const BIT_COUNTS = Uint8Array.from({ length: 256 }, (_, byte) => bitCount(byte));

/**
 * The cosine between one row's code and every row's, by counting the bits that differ.
 *
 * @param codes A result of `isotropicCodes`.
 * @param row The row to compare the others with.
 * @example
 * const codes = await isotropicCodes(randomNormal([100, 32]), { iterations: 10 });
 * binaryCosines(codes, 7).data[7]; // => 1
 */
export function binaryCosines(codes: BinaryCodes<ReadonlyStoredTensor>, row: number): Tensor {
  checkCodes(codes, 'binaryCosines');
  const { data, shape } = codes.packed;
  const [rows, width] = shape;
  checkCount(row ?? null, 0, 'row', rows - 1);
  const cosines = new Float32Array(rows);
  for (let other = 0; other < rows; other++) {
    let different = 0;
    for (let at = 0; at < width; at++)
      different += BIT_COUNTS[(data[row * width + at] ^ data[other * width + at]) & 255];
    cosines[other] = 1 - (2 * different) / codes.bits;
  }
  return { data: cosines, shape: [rows] };
}

/**
 * A frozen table of `±std`, kept as one bit an entry, with `outputs` bits a row. It projects by `isotropicCodes`,
 * which keeps the angles between rows but not their coordinates: the layers that read it must be trained again.
 *
 * @param options The `codes` to start from, or how to find them.
 * @example
 * const layer = { tokens: 1000, outputs: 64, weight: binaryEmbeddingWeight() };
 * const model = createModel(({ ids }, net) => ({ y: net.embedding('words', ids, layer) }), {
 *   inputs: { ids: { shape: [1], dtype: 'i32' } },
 * });
 * model.count().bytes; // => 8000
 */
export function binaryEmbeddingWeight(options: BinaryEmbeddingOptions = {}): Structure {
  checkOptions(options, ['codes', 'directions', 'iterations'], 'binaryEmbeddingWeight');
  const { codes, ...quantization } = options;
  if (codes !== undefined) checkCodes(codes, 'binaryEmbeddingWeight');
  checkCount(options.directions, 0, 'directions');
  checkCount(options.iterations, 0, 'iterations');
  return {
    name: 'binary',
    create(scope, { shape, outputs, std }) {
      const found = codes ? [codes.packed.shape[0], codes.bits] : shape.slice(-2);
      if (!sameShape(found, shape)) {
        const shapes = `${formatShape(shape)}, but binary codes give ${formatShape(found)}`;
        throw new EinloomError('shape', `'${scope.name}' needs a weight of shape ${shapes}.`);
      }
      const bytes = scope.parameter(
        'codes',
        codes?.packed ?? ((seed) => packSigns(randomNormal(shape, { seed })).packed),
      );
      const read = (rows: Traced): Traced => mul(unpackSigns(rows, outputs), std);
      return { whole: read(bytes), lookUp: (ids) => read(gather(bytes, ids)) };
    },
    project: async (weight, _, run) =>
      binaryEmbeddingWeight({ codes: codes ?? (await isotropicCodes(weight, { ...quantization, ...run })) }),
  };
}
