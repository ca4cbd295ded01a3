/** Between the user's tensors and the f64 matrices inside. */

import { complexTypeOf, type FloatType, isComplexType, isStoredType, promote } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { asTensor, type TensorLike } from '../base/foreign.js';
import { allocate, checkAnyTensor, describeValue, type Tensor, tensorOf } from '../base/tensor.js';
import { formatShape } from '../ir/size.js';
import { adjoint, type PartCount, toComplex } from './complex.js';
import { at, type Matrix, matrix, transpose } from './matrix.js';
import { maxAbs, ownsBuffer, scale } from './vector.js';

/** A matrix that a user gave, checked and in f64. */
export interface MatrixArgument {
  /** A copy, which may be overwritten, unless it is from `borrowMatrix`. */
  readonly values: Matrix;
  readonly parts: PartCount;
  /** The type of the results, or of their parts. */
  readonly dtype: FloatType;
  /** The largest magnitude. */
  readonly largest: number;
  /** What error messages call it. */
  readonly title: string;
  /** As it was given: of one axis for a vector. */
  readonly shape: readonly number[];
}

export const EPSILON = { f32: 2 ** -23, f64: 2 ** -52 };

function read(given: TensorLike, title: string, allowsVector: boolean, mayShare = false): MatrixArgument {
  const tensor = asTensor(given, title);
  const dtype = checkAnyTensor(tensor, title);
  if (isStoredType(dtype)) {
    throw new EinloomError(
      'dtype',
      `${title} must be f32, f64, i32, c64 or c128, but is ${dtype}. Convert it with cast(...).`,
    );
  }
  const { data, shape } = tensor;
  if (shape.length !== 2 && !(allowsVector && shape.length === 1)) {
    const axes = allowsVector ? '1 or 2 axes' : '2 axes';
    throw new EinloomError('shape', `${title} must have ${axes}, but has shape ${formatShape(shape)}.`);
  }
  const shared = mayShare && data instanceof Float64Array ? data : undefined;
  const parts = isComplexType(dtype) ? 2 : 1;
  const values = matrix(shape[0], parts * (shape[1] ?? 1), shared);
  if (!shared) values.data.set(data);
  const largest = maxAbs(values.data);
  if (largest < Infinity) return { values, parts, dtype: promote([dtype]), largest, title, shape };
  const first = values.data.findIndex((value) => !Number.isFinite(value));
  const row = Math.floor(first / values.columns);
  const column = Math.floor((first % values.columns) / parts);
  const entry = `entry [${shape.length === 1 ? row : `${row}, ${column}`}] is ${formatEntry({ values, parts }, row, column)}`;
  throw new EinloomError('argument', `${title} must be finite, but ${entry}.`);
}

type Entries = Pick<MatrixArgument, 'values' | 'parts'>;

export function formatEntry({ values, parts }: Entries, row: number, column: number): string {
  const start = at(values, row, parts * column);
  if (parts === 1) return String(values.data[start]);
  const imaginary = values.data[start + 1];
  return `${values.data[start]} ${imaginary < 0 ? '-' : '+'} ${Math.abs(imaginary)}i`;
}

export function isZeroEntry({ values, parts }: Entries, row: number, column: number): boolean {
  const start = at(values, row, parts * column);
  return values.data[start] === 0 && values.data[start + parts - 1] === 0;
}

export function readMatrix(a: TensorLike, caller: string): MatrixArgument {
  return read(a, `The matrix given to ${caller}`, false);
}

/** For an algorithm that only reads. The values are the user's own, unless `rescale` would change them. */
export function borrowMatrix(a: TensorLike, caller: string): MatrixArgument {
  const operand = read(a, `The matrix given to ${caller}`, false, true);
  return safeFactor(operand) === 1 ? operand : readMatrix(a, caller);
}

export function readSquare(a: TensorLike, caller: string): MatrixArgument {
  const operand = readMatrix(a, caller);
  if (operand.shape[0] === operand.shape[1]) return operand;
  throw new EinloomError('shape', `${operand.title} must be square, but has shape ${formatShape(operand.shape)}.`);
}

function refuseAsymmetry(operand: MatrixArgument, i: number, j: number): never {
  const entry = (row: number, column: number): string =>
    `entry [${row}, ${column}] is ${formatEntry(operand, row, column)}`;
  const entries = i === j ? entry(i, i) : `${entry(i, j)} and ${entry(j, i)}`;
  const kind = operand.parts === 1 ? 'symmetric' : 'Hermitian';
  throw new EinloomError('argument', `${operand.title} must be ${kind}, but ${entries}.`);
}

/** A symmetric or Hermitian matrix. The two triangles may differ by rounding, and are averaged. */
export function readSymmetric(a: TensorLike, caller: string): MatrixArgument {
  const operand = readSquare(a, caller);
  const { values, parts } = operand;
  const { data, rows: n } = values;
  const slack = Math.sqrt(EPSILON[operand.dtype]) * operand.largest;
  for (let part = 0; part < parts; part++) {
    const sign = part === 0 ? 1 : -1;
    for (let i = 0; i < n; i++) {
      for (let j = i; j < n; j++) {
        const upper = parts * (i * n + j) + part;
        const lower = parts * (j * n + i) + part;
        const mismatch = sign * data[lower] - data[upper];
        if (mismatch === 0) continue;
        if (Math.abs(mismatch) > slack) refuseAsymmetry(operand, i, j);
        data[upper] += mismatch / 2;
        data[lower] = sign * data[upper];
      }
    }
  }
  return operand;
}

/** A vector becomes one column. The type is that of the solution: the wider of the two, and complex if either is. */
export function readRightSide(b: TensorLike, a: MatrixArgument, caller: string): MatrixArgument {
  const given = read(b, `The right-hand side given to ${caller}`, true);
  const operand = a.parts > given.parts ? { ...given, values: toComplex(given.values), parts: a.parts } : given;
  if (operand.shape[0] === a.values.rows) return a.dtype === 'f64' ? { ...operand, dtype: 'f64' } : operand;
  const expected = `${a.values.rows} rows, as the matrix does`;
  throw new EinloomError(
    'shape',
    `${operand.title} must have ${expected}, but has shape ${formatShape(operand.shape)}.`,
  );
}

/** Between these magnitudes, the factorizations neither overflow nor lose digits to underflow. */
const MAX_SAFE = 1e250;
const MIN_SAFE = 1e-100;
/** Powers of two that bring any greater, or any smaller, magnitude between them. */
const SHRINK = 2 ** -256;
const GROW = 2 ** 600;

function safeFactor({ largest }: MatrixArgument): number {
  if (largest > MAX_SAFE) return SHRINK;
  return largest < MIN_SAFE ? GROW : 1;
}

/** Moves values away from overflow and underflow by a power of two, which is exact, and returns that factor. */
export function rescale(operand: MatrixArgument): number {
  const factor = safeFactor(operand);
  scale(factor, operand.values.data);
  return factor;
}

export function checkTolerance(tolerance: unknown, name = 'tolerance'): void {
  if (tolerance === undefined || (Number.isFinite(tolerance) && (tolerance as number) >= 0)) return;
  const found = describeValue(tolerance);
  throw new EinloomError('argument', `\`${name}\` must be a finite number from 0 up, but is ${found}.`);
}

/** The data never shares its buffer. */
export function vectorResult(data: Float64Array, dtype: FloatType): Tensor {
  const shape = [data.length];
  if (dtype === 'f32') return { data: new Float32Array(data), shape };
  return { data: ownsBuffer(data) ? data : new Float64Array(data), shape };
}

/** `a` must not be a view. */
export function matrixResult(a: Matrix, dtype: FloatType, parts: PartCount = 1): Tensor {
  const { data } = vectorResult(a.data, dtype);
  return tensorOf(parts === 1 ? dtype : complexTypeOf(dtype), data, [a.rows, a.columns / parts]);
}

/** The conjugate transpose. A real one is written straight into the result. */
export function adjointResult(a: Matrix, dtype: FloatType, parts: PartCount): Tensor {
  if (parts === 2 || dtype === 'f32') return matrixResult(adjoint(a, parts), dtype, parts);
  const shape = [a.columns, a.rows];
  return { data: transpose(a, matrix(a.columns, a.rows, allocate('f64', shape) as Float64Array)).data, shape };
}

/** A vector if the right-hand side `b` was one. */
export function solutionResult(x: Matrix, b: MatrixArgument): Tensor {
  const result = matrixResult(x, b.dtype, b.parts);
  return b.shape.length === 1 ? { ...result, shape: [x.rows] } : result;
}
