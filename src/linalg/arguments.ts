/** Between the user's tensors and the f64 matrices inside. */

import type { FloatType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { asTensor, type TensorLike } from '../base/foreign.js';
import { checkTensor, describeValue, type Tensor } from '../base/tensor.js';
import { formatShape } from '../ir/size.js';
import { type Matrix, matrix } from './matrix.js';
import { maxAbs, scale } from './vector.js';

/** A matrix that a user gave, checked and in f64. */
export interface MatrixArgument {
  /** A copy, which may be overwritten, unless it is from `borrowMatrix`. */
  readonly values: Matrix;
  /** The type of the results. */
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
  const dtype = checkTensor(tensor, title);
  if (dtype !== 'f32' && dtype !== 'f64' && dtype !== 'i32') {
    throw new EinloomError('dtype', `${title} must be f32, f64 or i32, but is ${dtype}. Convert it with cast(...).`);
  }
  const { data, shape } = tensor;
  if (shape.length !== 2 && !(allowsVector && shape.length === 1)) {
    const axes = allowsVector ? '1 or 2 axes' : '2 axes';
    throw new EinloomError('shape', `${title} must have ${axes}, but has shape ${formatShape(shape)}.`);
  }
  const shared = mayShare && data instanceof Float64Array ? data : undefined;
  const values = matrix(shape[0], shape[1] ?? 1, shared);
  if (!shared) values.data.set(data);
  const largest = maxAbs(values.data);
  if (largest < Infinity) return { values, dtype: dtype === 'f32' ? 'f32' : 'f64', largest, title, shape };
  const at = values.data.findIndex((value) => !Number.isFinite(value));
  const entry = shape.length === 1 ? [at] : [Math.floor(at / shape[1]), at % shape[1]];
  throw new EinloomError('argument', `${title} must be finite, but entry [${entry.join(', ')}] is ${data[at]}.`);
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

/** The two triangles may differ by rounding, and are averaged. */
export function readSymmetric(a: TensorLike, caller: string): MatrixArgument {
  const operand = readSquare(a, caller);
  const { data, rows: n } = operand.values;
  const slack = Math.sqrt(EPSILON[operand.dtype]) * operand.largest;
  for (let i = 0; i < n; i++) {
    for (let j = i + 1; j < n; j++) {
      const above = data[i * n + j];
      const below = data[j * n + i];
      if (Math.abs(above - below) > slack) {
        const entries = `entry [${i}, ${j}] is ${above} and entry [${j}, ${i}] is ${below}`;
        throw new EinloomError('argument', `${operand.title} must be symmetric, but ${entries}.`);
      }
      data[i * n + j] = data[j * n + i] = above + (below - above) / 2;
    }
  }
  return operand;
}

/** A vector becomes one column. The type is that of the solution: the wider of the two. */
export function readRightSide(b: TensorLike, a: MatrixArgument, caller: string): MatrixArgument {
  const operand = read(b, `The right-hand side given to ${caller}`, true);
  if (operand.shape[0] === a.values.rows) return a.dtype === 'f64' ? { ...operand, dtype: 'f64' } : operand;
  const expected = `${a.values.rows} rows, as the matrix does`;
  throw new EinloomError(
    'shape',
    `${operand.title} must have ${expected}, but has shape ${formatShape(operand.shape)}.`,
  );
}

/** Between these magnitudes, the factorisations neither overflow nor lose digits to underflow. */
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
  return { data: data.byteLength === data.buffer.byteLength && data.length > 0 ? data : data.slice(), shape };
}

/** `a` must not be a view. */
export function matrixResult(a: Matrix, dtype: FloatType): Tensor {
  return { data: vectorResult(a.data, dtype).data, shape: [a.rows, a.columns] };
}

/** A vector if the right-hand side `b` was one. */
export function solutionResult(x: Matrix, b: TensorLike, dtype: FloatType): Tensor {
  const isVector = ('shape' in b ? b.shape : b.dims).length === 1;
  return isVector ? vectorResult(x.data, dtype) : matrixResult(x, dtype);
}
