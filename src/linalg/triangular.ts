import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { checkFlag, checkOptions } from '../base/options.js';
import type { Tensor } from '../base/tensor.js';
import { BACKEND_OPTIONS, type BackendOptions, namesBackend, onBackend } from '../runtime/eager.js';
import type { PromotedApart, ResultTensor } from '../runtime/trace/result-types.js';
import {
  formatEntry,
  isZeroEntry,
  type MatrixArgument,
  readRightSide,
  readSquare,
  solutionResult,
} from './arguments.js';
import { adjoint, alignRow, type PartCount, solveEmbedded } from './complex.js';
import { at, type Matrix, view } from './matrix.js';
import { subtractProduct } from './products.js';
import { axpy, divide, dot } from './vector.js';

/** The options of `solveTriangular`. */
export interface TriangularOptions extends BackendOptions {
  /** Whether to use the lower or the upper triangle, ignoring the other. Without it, the matrix must be triangular. */
  lower?: boolean;
  /** Solves with the transpose of the matrix, which is not conjugated. */
  transpose?: boolean;
}

/** `unitLower` takes the diagonal to be ones. */
type Triangle = 'lower' | 'unitLower' | 'upper';

/** Up to this size, plain substitution is quicker than halving. */
const SMALL = 12;

function substituteByRows(t: Matrix, triangle: Triangle, b: Matrix): void {
  const isVector = b.columns === 1 && b.stride === 1;
  for (let step = 0; step < t.rows; step++) {
    const i = triangle === 'upper' ? t.rows - 1 - step : step;
    const first = triangle === 'upper' ? i + 1 : 0;
    if (isVector) b.data[at(b, i)] -= dot(t.data, at(t, i, first), b.data, at(b, first), step);
    else {
      for (let k = first; k < first + step; k++)
        axpy(-t.data[at(t, i, k)], b.data, at(b, k), b.data, at(b, i), b.columns);
    }
    if (triangle !== 'unitLower') divide(t.data[at(t, i, i)], b.data, at(b, i), b.columns);
  }
}

/** Overwrites b with t^-1 b. Halving t turns nearly all the work into matrix products. */
export function substitute(t: Matrix, triangle: Triangle, b: Matrix): Matrix {
  if (t.rows <= SMALL || b.columns === 1) {
    substituteByRows(t, triangle, b);
    return b;
  }
  const half = t.rows >> 1;
  const halves = [
    { start: 0, size: half },
    { start: half, size: t.rows - half },
  ];
  const [first, second] = triangle === 'upper' ? halves.reverse() : halves;
  const block = (rows: typeof first, columns: typeof first) =>
    view(t, rows.start, columns.start, rows.size, columns.size);
  const solved = substitute(block(first, first), triangle, view(b, first.start, 0, first.size));
  const rest = view(b, second.start, 0, second.size);
  subtractProduct(rest, block(second, first), solved);
  substitute(block(second, second), triangle, rest);
  return b;
}

/** The same for a real or a complex t. Overwrites both: with a real diagonal, the embedding of t is triangular too. */
export function substituteAny(t: Matrix, triangle: Triangle, b: Matrix, parts: PartCount): Matrix {
  for (let i = 0; parts === 2 && i < t.rows; i++) alignRow([t, b], i, i, parts);
  return solveEmbedded(t, b, parts, (real, side) => substitute(real, triangle, side));
}

/** The first entry that is not zero, strictly above or below the diagonal. */
export function strayEntry(a: MatrixArgument, side: 'above' | 'below'): string | undefined {
  const n = a.values.rows;
  for (let i = 0; i < n; i++) {
    const [start, end] = side === 'above' ? [i + 1, n] : [0, i];
    for (let j = start; j < end; j++) if (!isZeroEntry(a, i, j)) return `entry [${i}, ${j}] is ${formatEntry(a, i, j)}`;
  }
  return undefined;
}

function isLowerTriangular(a: MatrixArgument): boolean {
  const above = strayEntry(a, 'above');
  const below = above && strayEntry(a, 'below');
  if (!below) return !above;
  const advice = 'Give `lower` to use one triangle of it.';
  throw new EinloomError('argument', `${a.title} is not triangular: ${above} and ${below}. ${advice}`);
}

export function checkDiagonal(a: MatrixArgument): void {
  for (let i = 0; i < a.values.rows; i++) {
    if (!isZeroEntry(a, i, i)) continue;
    throw new EinloomError('argument', `${a.title} is singular: entry [${i}, ${i}] is 0.`);
  }
}

/**
 * Solves `t x = b` for a triangular `t`, by substitution.
 *
 * @param t A square matrix. A zero on its diagonal is an error.
 * @param b A vector, or a matrix with a right-hand side in each column.
 * @param options Which triangle to read, and whether to transpose it.
 * @example
 * solveTriangular(tensor([[2, 0], [1, 3]]), tensor([2, 7])); // => [1, 2]
 */
export function solveTriangular<A extends TensorLike, B extends TensorLike>(
  t: A,
  b: B,
  options?: TriangularOptions,
): ResultTensor<PromotedApart<[A, B]>>;
export function solveTriangular(t: TensorLike, b: TensorLike, options: TriangularOptions = {}): Tensor {
  if (namesBackend(options)) return onBackend(options, (rest) => solveTriangular(t, b, rest));
  checkOptions(options, ['lower', 'transpose', ...BACKEND_OPTIONS], 'solveTriangular');
  checkFlag(options.lower, 'lower');
  checkFlag(options.transpose, 'transpose');
  const operand = readSquare(t, 'solveTriangular');
  const side = readRightSide(b, operand, 'solveTriangular');
  const isLower = options.lower ?? isLowerTriangular(operand);
  checkDiagonal(operand);
  const { values, parts } = operand;
  const x = options.transpose
    ? substituteAny(adjoint(values, parts, 1), isLower ? 'upper' : 'lower', side.values, parts)
    : substituteAny(values, isLower ? 'lower' : 'upper', side.values, parts);
  return solutionResult(x, side);
}
