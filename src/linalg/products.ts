/** Matrix products. Each form has one kernel of open sizes, compiled when a product first deserves it. */
import type { Tensor } from '../base/tensor.js';
import { lazyKernel } from '../runtime/sync.js';
import { at, copy, type Matrix, matrix } from './matrix.js';
import { axpy, dot } from './vector.js';

/** Below this many multiply-adds, plain loops finish before a call to a kernel would. */
const SMALL = 4096;

const SQUARE = 'dim i ~ 256, j ~ 256, k ~ 256';
const KERNELS = {
  product: lazyKernel(`${SQUARE}
    input a[i, k]: f64, b[k, j]: f64
    output y[i, j] = a[i, k] * b[k, j]`),
  rowProducts: lazyKernel(`${SQUARE}
    input a[i, k]: f64, b[j, k]: f64
    output y[i, j] = a[i, k] * b[j, k]`),
  update: lazyKernel(`${SQUARE}
    input c[i, j]: f64, a[i, k]: f64, b[k, j]: f64
    output y[i, j] = c[i, j] - a[i, k] * b[k, j]`),
  reflect: lazyKernel(`dim i ~ 256, j ~ 512, l = j, p ~ 32, q = p
    input c[i, j]: f64, v[p, j]: f64, t[p, q]: f64
    output y[i, j] = c[i, j] - c[i, l] * v[p, l] * t[p, q] * v[q, j]`),
};

/** Views are packed into these, by operand name, since fresh memory costs more than the copy. */
const scratch: Record<string, Float64Array> = {};
const MAX_SCRATCH = 1 << 19;

function scratchFor(name: string, length: number): Float64Array | undefined {
  if (length > MAX_SCRATCH) return undefined;
  if (!(scratch[name]?.length >= length)) scratch[name] = new Float64Array(Math.min(2 * length, MAX_SCRATCH));
  return scratch[name].subarray(0, length);
}

const isContiguous = (a: Matrix): boolean => a.stride === a.columns;

function packed(a: Matrix, name: string): Tensor<Float64Array> {
  const { rows, columns, offset } = a;
  const data = isContiguous(a)
    ? a.data.subarray(offset, offset + rows * columns)
    : copy(a, matrix(rows, columns, scratchFor(name, rows * columns))).data;
  return { data, shape: [rows, columns] };
}

/** Gives a new matrix, or overwrites the operand `c` if there is one. */
function run(form: keyof typeof KERNELS, operands: Record<string, Matrix>): Matrix {
  const inputs: Record<string, Tensor> = {};
  for (const name in operands) inputs[name] = packed(operands[name], name);
  const { y } = KERNELS[form]().runSync(inputs, inputs.c && { out: { y: inputs.c } });
  const result = matrix(y.shape[0], y.shape[1], y.data as Float64Array);
  return operands.c && !isContiguous(operands.c) ? copy(result, operands.c) : result;
}

function accumulate(c: Matrix, sign: number, a: Matrix, b: Matrix): Matrix {
  for (let i = 0; i < a.rows; i++) {
    for (let k = 0; k < a.columns; k++) axpy(sign * a.data[at(a, i, k)], b.data, at(b, k), c.data, at(c, i), c.columns);
  }
  return c;
}

/** a b */
export function multiply(a: Matrix, b: Matrix): Matrix {
  if (a.rows * a.columns * b.columns >= SMALL) return run('product', { a, b });
  return accumulate(matrix(a.rows, b.columns), 1, a, b);
}

/** a b^T */
export function multiplyTransposed(a: Matrix, b: Matrix): Matrix {
  if (a.rows * a.columns * b.rows >= SMALL) return run('rowProducts', { a, b });
  const c = matrix(a.rows, b.rows);
  for (let i = 0; i < a.rows; i++) {
    for (let j = 0; j < b.rows; j++) c.data[at(c, i, j)] = dot(a.data, at(a, i), b.data, at(b, j), a.columns);
  }
  return c;
}

/** c -= a b */
export function subtractProduct(c: Matrix, a: Matrix, b: Matrix): void {
  if (a.rows * a.columns * b.columns >= SMALL) run('update', { c, a, b });
  else accumulate(c, -1, a, b);
}

/** c -= c v^T t v, in one call, so that c is copied once. */
export function reflectBlock(c: Matrix, v: Matrix, t: Matrix): void {
  if (c.rows > 0) run('reflect', { c, v, t });
}
