/** Products of one square matrix with many vectors. The matrix is a kernel's param, so it is copied only once. */
import type { Tensor } from '../base/tensor.js';
import type { Kernel } from '../runtime/kernel.js';
import { compileSync } from '../runtime/sync.js';
import { at, copy, type Matrix, matrix } from './matrix.js';
import { axpy, dot } from './vector.js';

/** Up to this size, plain loops are as quick. */
const SMALL = 64;
/** Larger kernels hold too much memory to keep, and their work dwarfs their compilation. */
const MAX_KEPT = 512;
const MIN_SIZE_STEP = 64;
const SIZES_PER_DOUBLING = 8;

interface CompiledProduct {
  readonly kernel: Kernel;
  readonly size: number;
  readonly x: Tensor<Float64Array>;
  readonly y: Tensor<Float64Array>;
}

const kept = new Map<string, CompiledProduct>();

/** A param's shape is fixed, so sizes are rounded up to a few that share kernels. */
function paddedSize(size: number): number {
  const step = Math.max(MIN_SIZE_STEP, 2 ** Math.floor(Math.log2(size)) / SIZES_PER_DOUBLING);
  return Math.ceil(size / step) * step;
}

function compileProduct(a: Tensor, entry: string): CompiledProduct {
  const [size] = a.shape;
  const spec = `dim i = ${size}, j = i\nparam a[i, j]: f64\ninput x[j]: f64\noutput y[i] = ${entry} * x[j]`;
  const vector = () => ({ data: new Float64Array(size), shape: [size] });
  return { kernel: compileSync(spec, { a }), size, x: vector(), y: vector() };
}

/** The kernels are shared: only one operator of each orientation can be in use at a time. */
export class MatrixVectorProduct {
  private a = matrix(0, 0);
  private compiled?: CompiledProduct;

  constructor(private readonly isTransposed: boolean) {}

  /**
   * `a` must stay as it is until the next `bind`. `padding` has room for a copy of the size `MatrixVectorProduct.room`.
   */
  bind(a: Matrix, padding: Float64Array): void {
    this.a = a;
    const size = a.rows > SMALL ? paddedSize(a.rows) : 0;
    if (size !== this.compiled?.size) this.release();
    if (size === 0) return;
    // What is left around the copy is finite, and meets only zeros of x.
    const { data } = copy(a, matrix(size, size, padding.subarray(0, size * size)));
    const param = { data, shape: [size, size] };
    const key = `${size} ${this.isTransposed}`;
    this.compiled ??= kept.get(key);
    if (this.compiled) this.compiled.kernel.setParams({ a: param });
    else this.compiled = compileProduct(param, this.isTransposed ? 'a[j, i]' : 'a[i, j]');
    if (size <= MAX_KEPT) kept.set(key, this.compiled);
    this.compiled.x.data.fill(0);
  }

  /** The number of elements in the padded copy of a matrix of this size. */
  static room(size: number): number {
    return size > SMALL ? paddedSize(size) ** 2 : 0;
  }

  /** y = a x, or a^T x, for an x that is zero before `from`. Of y, only the entries from there on are needed. */
  apply(x: Float64Array, y: Float64Array, from: number): void {
    const { a, compiled } = this;
    if (compiled) {
      compiled.x.data.set(x);
      compiled.kernel.runSync({ x: compiled.x }, { out: { y: compiled.y } });
      y.set(compiled.y.data.subarray(0, a.rows));
    } else if (this.isTransposed) {
      y.fill(0);
      for (let i = from; i < a.rows; i++) axpy(x[i], a.data, at(a, i, from), y, from, a.rows - from);
    } else {
      for (let i = from; i < a.rows; i++) y[i] = dot(a.data, at(a, i, from), x, from, a.rows - from);
    }
  }

  release(): void {
    if (this.compiled && this.compiled.size > MAX_KEPT) this.compiled.kernel.dispose();
    this.compiled = undefined;
  }
}
