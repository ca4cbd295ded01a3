/** The ops that work alike on tensors and on traced values. */
export type { Axes, Padding } from './arguments.js';
export { complexEinsum, conj } from './complex.js';
export { type ConvOptions, type ConvTransposeOptions, conv, convTranspose } from './conv.js';
export { type CumsumOptions, cumsum } from './cumsum.js';
export { customGradient } from './custom-gradient.js';
export { grad, jvp, vjp } from './derivatives.js';
export * from './elementwise.js';
export { type AxisOptions, concat, stack } from './join.js';
export { gather, scatterAdd } from './lookup.js';
export * from './normalize.js';
export { type PadOptions, pad } from './pad.js';
export { type AvgPoolOptions, avgPool, maxPool } from './pool.js';
export * from './products.js';
export {
  type AxesOptions,
  broadcastTo,
  type DiagonalOptions,
  diagonal,
  flip,
  iota,
  roll,
  transpose,
} from './rearrange.js';
export * from './reduce.js';
export { reshape } from './reshape.js';
export {
  type MaybeLeafOf,
  type MaybeTree,
  type MaybeTreeLike,
  type NextCarry,
  type ScanOptions,
  scan,
} from './scan.js';
export {
  type LastAxisOptions,
  type OneHotOptions,
  oneHot,
  type TriangleOptions,
  takeAlongAxis,
  tril,
  triu,
} from './select.js';
export { type SliceOptions, slice } from './slice.js';
export { argsort, type SortOptions, sort, type TopkOptions, topk } from './sort.js';
export { type SparseMatrix, type SparseOperand, sparseMatmul, toSparse } from './sparse.js';
export { split, squeeze, tile } from './split.js';
export * from './transforms.js';
export { type VmapOptions, vmap } from './vmap.js';
export type { WindowOptions } from './window.js';
