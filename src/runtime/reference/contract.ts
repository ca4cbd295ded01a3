/** A contraction as a fold of pairwise products, since one loop nest over a long chain takes exponential time. */

import { elementCount, stridesOf } from '../../base/tensor.js';
import { type Index, type IndexMap, indicesOf, plainIndex } from '../../ir/index-map.js';
import { type ContractNode, indicesIn, type Node, type Semiring, type SemiringNode } from '../../ir/node.js';
import type { Dims } from '../backend.js';
import { shapeAt } from '../checks.js';
import {
  addAt,
  addressesOf,
  type Dense,
  eachPlane,
  type Planes,
  positionsOf,
  readThrough,
  sizesOf,
  zeroed,
} from './addressing.js';

/** A row-major tensor with a different index for each axis. */
interface IndexedArray extends Planes {
  readonly indices: readonly Index[];
}

/** One loop of a product, with its step through each factor and through the result. */
interface ProductLoop {
  readonly size: number;
  readonly left: number;
  readonly right: number;
  readonly out: number;
}

/** The operations of a semiring. Without one, they are + and x. */
interface Arithmetic {
  readonly zero: number;
  readonly one: number;
  add(a: number, b: number): number;
  multiply(a: number, b: number): number;
}

const plus = (a: number, b: number): number => a + b;

function logAdd(a: number, b: number): number {
  const larger = Math.max(a, b);
  return Number.isFinite(larger) ? larger + Math.log1p(Math.exp(-Math.abs(a - b))) : larger;
}

const ARITHMETICS: Readonly<Record<Semiring, Arithmetic>> = {
  'max-plus': { zero: -Infinity, one: 0, add: Math.max, multiply: plus },
  'min-plus': { zero: Infinity, one: 0, add: Math.min, multiply: plus },
  'max-times': { zero: 0, one: 1, add: Math.max, multiply: (a, b) => (a < 0 || b < 0 ? Number.NaN : a * b) },
  log: { zero: -Infinity, one: 0, add: logAdd, multiply: plus },
};

const ONCE: ProductLoop = { size: 1, left: 0, right: 0, out: 0 };

/** Whether the points of the axes' indices are the tensor's elements, in order. */
function isIdentity(axes: readonly IndexMap[], shape: readonly number[], dims: Dims): boolean {
  const indices = indicesOf(axes);
  const sizes = sizesOf(indices, dims);
  return axes.every(
    (indexMap, at) => at < indices.length && plainIndex(indexMap) === indices[at] && sizes[at] === shape[at],
  );
}

function factorOf(tensor: Dense, axes: readonly IndexMap[], dims: Dims): IndexedArray {
  const indices = indicesOf(axes);
  if (isIdentity(axes, tensor.shape, dims)) return { ...tensor, indices };
  return { ...eachPlane(tensor, (data) => readThrough({ data, shape: tensor.shape }, axes, indices, dims)), indices };
}

/** An odometer over `loops`, of which the first turns fastest. */
function accumulate(
  out: Float64Array,
  left: Float64Array,
  right: Float64Array,
  loops: readonly ProductLoop[],
  ring?: Arithmetic,
): void {
  const { size, left: leftStep, right: rightStep, out: outStep } = loops[0] ?? ONCE;
  const counters = loops.map(() => 0);
  // The current positions in `left`, `right` and `out`.
  let l = 0;
  let r = 0;
  let o = 0;
  for (;;) {
    for (let at = 0; at < size; at++) {
      const to = o + at * outStep;
      const a = left[l + at * leftStep];
      const b = right[r + at * rightStep];
      out[to] = ring ? ring.add(out[to], ring.multiply(a, b)) : out[to] + a * b;
    }
    let level = 1;
    for (; level < loops.length; level++) {
      const loop = loops[level];
      const move = ++counters[level] < loop.size ? 1 : 1 - loop.size;
      l += move * loop.left;
      r += move * loop.right;
      o += move * loop.out;
      if (move === 1) break;
      counters[level] = 0;
    }
    if (level >= loops.length) return;
  }
}

/** The product of the real parts of two factors, summed over every index but `kept`. */
function multiplyReal(
  a: IndexedArray,
  b: IndexedArray,
  kept: readonly Index[],
  dims: Dims,
  ring?: Arithmetic,
): IndexedArray {
  const indices = [...new Set([...a.indices, ...b.indices, ...kept])];
  const [left, right, out] = [a.indices, b.indices, kept].map((own) => {
    const strides = stridesOf(sizesOf(own, dims));
    return indices.map((index) => strides[own.indexOf(index)] ?? 0);
  });
  const reach = (loop: ProductLoop): number => loop.left + loop.right + loop.out;
  const loops = sizesOf(indices, dims)
    .map((size, at) => ({ size, left: left[at], right: right[at], out: out[at] }))
    .filter((loop) => loop.size > 1)
    .sort((p, q) => reach(p) - reach(q));
  const data = zeroed(sizesOf(kept, dims));
  // Adding to -0 changes nothing, so a value that is only moved keeps the sign of its zero.
  if (indices.length === kept.length) data.fill(-0);
  if (ring) data.fill(ring.zero);
  accumulate(data, a.data, b.data, loops, ring);
  return { data, indices: kept };
}

/** The same for factors that may be complex, by `(a + bi)(c + di) = ac - bd + (ad + bc)i`. */
function multiply(
  a: IndexedArray,
  b: IndexedArray,
  kept: readonly Index[],
  dims: Dims,
  ring?: Arithmetic,
): IndexedArray {
  const times = (left: Float64Array, right: Float64Array): Float64Array =>
    multiplyReal({ ...a, data: left }, { ...b, data: right }, kept, dims, ring).data;
  const ac = times(a.data, b.data);
  const ad = b.imag && times(a.data, b.imag);
  const bc = a.imag && times(a.imag, b.data);
  if (!ad || !bc) return { data: ac, imag: ad ?? bc, indices: kept };
  const bd = times(a.imag as Float64Array, b.imag as Float64Array);
  return { data: ac.map((x, at) => x - bd[at]), imag: ad.map((y, at) => y + bc[at]), indices: kept };
}

/** Among more factors than this, any that leaves the product no larger will do. Trying them all takes quadratic time. */
const MAX_SEARCHED_FACTORS = 64;

/** The position of the factor of least cost, or of the first whose cost is at most `enough`. */
function cheapest(factors: readonly IndexedArray[], costOf: (factor: IndexedArray) => number, enough: number): number {
  let best = 0;
  let least = Infinity;
  for (let at = 0; at < factors.length && least > enough; at++) {
    const cost = costOf(factors[at]);
    if (cost >= least) continue;
    best = at;
    least = cost;
  }
  return best;
}

/** Multiplies in, each time, the factor that leaves the smallest product. An index is summed once nothing needs it. */
function fold(factors: readonly IndexedArray[], result: readonly Index[], dims: Dims, ring?: Arithmetic): IndexedArray {
  const one: IndexedArray = { data: Float64Array.of(ring?.one ?? 1), indices: [] };
  const holders = new Map<Index, number>();
  const count = (indices: readonly Index[], change: number): void => {
    for (const index of indices) holders.set(index, (holders.get(index) ?? 0) + change);
  };
  for (const indices of [result, ...factors.map((factor) => factor.indices)]) count(indices, 1);
  const keptAfter = (product: IndexedArray, next: IndexedArray): Index[] =>
    [...new Set([...product.indices, ...next.indices])].filter(
      (index) => (holders.get(index) as number) > Number(next.indices.includes(index)),
    );
  const waiting = factors.map((factor) => {
    const shared = keptAfter(one, factor);
    return shared.length < factor.indices.length ? multiply(factor, one, shared, dims, ring) : factor;
  });
  let product = waiting.shift() ?? one;
  count(product.indices, -1);
  while (waiting.length > 1) {
    const volumeWith = (factor: IndexedArray): number => elementCount(sizesOf(keptAfter(product, factor), dims));
    const [next] = waiting.splice(
      cheapest(waiting, volumeWith, waiting.length > MAX_SEARCHED_FACTORS ? product.data.length : 0),
      1,
    );
    product = multiply(product, next, keptAfter(product, next), dims, ring);
    count(next.indices, -1);
  }
  return multiply(product, waiting[0] ?? one, result, dims, ring);
}

export function evaluateContract(node: ContractNode, tensorOf: (node: Node) => Dense, dims: Dims): Planes {
  const shape = shapeAt(node.shape, dims);
  const allIndices = indicesIn([...node.result, ...node.operands]);
  // An empty sum is zero even when another operand holds a NaN.
  if (sizesOf(allIndices, dims).includes(0)) return { data: zeroed(shape) };
  const factors = node.operands.map((operand) => factorOf(tensorOf(operand.node), operand.axes, dims));
  const { indices, ...planes } = fold(factors, indicesOf(node.result), dims);
  if (isIdentity(node.result, shape, dims)) return planes;
  const addresses = addressesOf(shape, sizesOf(indices, dims), (axis) => positionsOf(node.result[axis], indices, dims));
  return eachPlane(planes, (data) => addAt(shape, addresses, data));
}

export function evaluateSemiring(node: SemiringNode, tensorOf: (node: Node) => Dense, dims: Dims): Float64Array {
  const ring = ARITHMETICS[node.semiring];
  if (sizesOf(indicesIn(node.operands), dims).includes(0)) return zeroed(shapeAt(node.shape, dims)).fill(ring.zero);
  const factors = node.operands.map((operand) => factorOf(tensorOf(operand.node), operand.axes, dims));
  return fold(factors, node.indices, dims, ring).data;
}
