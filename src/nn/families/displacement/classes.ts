/** The classes of displacement structure, which differ in their operators. */
import type { Tensor } from '../../../base/tensor.js';
import { einsum } from '../../../ops/einsum.js';
import { add, cos, equal, greater, mul, pow, square, sub, where } from '../../../ops/elementwise.js';
import { pad } from '../../../ops/pad.js';
import { flip, iota, roll } from '../../../ops/rearrange.js';
import { mean } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { arange, ones } from '../../../ops/tensor.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import type { DisplacementGrid, Sides } from './grid.js';
import { diagonalKrylov, shiftKrylov } from './krylov.js';
import { rescaledShiftKrylov, subdiagonalKrylov } from './subdiagonal.js';
import { tridiagonalKrylov } from './tridiagonal.js';
import type { BlockSide } from './whole.js';

/** The operator on one side of each block. */
export interface DisplacementOperator {
  /** `declare` makes the operator's parameter, if it has one, from its first value. */
  side(generators: Traced, declare: (initial: Tensor, frozen?: boolean) => Traced, grid: DisplacementGrid): BlockSide;
  /** Applies it, as it starts, along the last axis. */
  step(x: Tensor): Tensor;
  /**
   * For each power `k`, the mean of `(A^k v)²` over the first `size` positions of a row of blocks, for a unit normal
   * `v`.
   */
  energy(size: number, n: number): Tensor;
}

export interface DisplacementClass extends Sides<DisplacementOperator> {
  readonly name: string;
  /** Whether the operators wrap around from the start, with corners 1 and -1. */
  readonly wraps?: boolean;
  /** Whether each block's outputs are in reverse order. */
  readonly isReversed?: boolean;
}

/** The weights, or links, of a shift that does not wrap around: 0 in the corner, and otherwise 1. */
const openRing = (n: number): Tensor => greater(arange(n, { dtype: 'f32' }), 0);

const forEachBlock = (x: Tensor, { p, q }: DisplacementGrid): Tensor => einsum('g,...->g...', ones([p * q]), x);

/** Where `size` positions fall in their blocks. */
const positions = (size: number, n: number): Tensor => ({
  data: Float32Array.from({ length: size }, (_, at) => at % n),
  shape: [size, 1],
});

/** Links of 1, but for `corner` where the ring closes. */
function shiftLinks({ n, p, q }: DisplacementGrid, corner: number): Traced {
  return einsum('[i] -> [g, i]', where(equal(iota(n), 0), corner, 1), { sizes: { g: p * q } });
}

const openShift: DisplacementOperator = {
  side: (generators, _, grid) => ({
    krylov: shiftKrylov(generators, 0),
    sparse: { generators, links: shiftLinks(grid, 0), offset: 1, isOpen: true },
  }),
  step: (x) => mul(roll(x, 1, { axis: -1 }), openRing(x.shape[x.shape.length - 1])),
  energy: (size, n) => ({
    data: Float32Array.from(
      { length: n },
      (_, k) => (Math.floor(size / n) * (n - k) + Math.max(0, (size % n) - k)) / size,
    ),
    shape: [n],
  }),
};

const closedShift = (corner: 1 | -1): DisplacementOperator => ({
  side: (generators, _, grid) => ({
    krylov: shiftKrylov(generators, corner),
    sparse: { generators, links: shiftLinks(grid, corner), offset: 1 },
  }),
  step: (x) => add(openShift.step(x), mul(sub(roll(x, 1, { axis: -1 }), openShift.step(x)), corner)),
  energy: (_, n) => ones([n]),
});

/** Chebyshev's nodes are distinct, their powers cannot overflow, and many are near enough to 1 or -1 to last. */
const nodeAt = (position: Tensor, n: number): Tensor => cos(mul(add(position, 0.5), Math.PI / n));
const nodes = (n: number): Tensor => nodeAt(arange(n, { dtype: 'f32' }), n);

/** Both operators are learned links around a ring. */
export function subdiagonal(shortcut: boolean): DisplacementClass {
  const algorithm = shortcut ? rescaledShiftKrylov : subdiagonalKrylov;
  const operator: DisplacementOperator = {
    ...openShift,
    side(generators, declare, grid) {
      const links = declare(forEachBlock(openRing(grid.n), grid));
      return { krylov: algorithm(generators, links), sparse: { generators, links, offset: 1 } };
    },
  };
  return { name: 'subdiagonal', input: operator, output: operator };
}

const learnedBand: DisplacementOperator = {
  ...openShift,
  side(generators, declare, grid) {
    const initial = pad(reshape(openRing(grid.n), [grid.n, 1]), [[0, 2]], { axis: -1 });
    const band = declare(forEachBlock(initial, grid));
    return { krylov: tridiagonalKrylov(generators, band), banded: { band, generators } };
  },
};

export const TRIDIAGONAL: DisplacementClass = { name: 'tridiagonal', input: learnedBand, output: learnedBand };

export const TOEPLITZ_LIKE: DisplacementClass = {
  name: 'Toeplitz-like',
  input: closedShift(-1),
  output: closedShift(1),
  wraps: true,
};

export const HANKEL_LIKE: DisplacementClass = {
  ...TOEPLITZ_LIKE,
  name: 'Hankel-like',
  output: {
    ...closedShift(1),
    side: (generators, _, grid) => ({
      krylov: (u) => shiftKrylov(generators, 1)(flip(u, { axis: -1 })),
      sparse: { generators: flip(generators, { axis: -1 }), links: shiftLinks(grid, 1), offset: -1 },
    }),
  },
  isReversed: true,
};

/** The operator on the outputs is diagonal. */
export function vandermondeLike(frozen: boolean): DisplacementClass {
  const output: DisplacementOperator = {
    side(generators, declare, grid) {
      const links = declare(forEachBlock(nodes(grid.n), grid), frozen);
      return { krylov: diagonalKrylov(generators, links), sparse: { generators, links, offset: 0, isOpen: true } };
    },
    step: (x) => mul(x, nodes(x.shape[x.shape.length - 1])),
    energy: (size, n) => mean(pow(square(nodeAt(positions(size, n), n)), arange(n, { dtype: 'f32' })), { axis: 0 }),
  };
  return { name: 'Vandermonde-like', input: openShift, output };
}
