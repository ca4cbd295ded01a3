/**
 * The entries of a block, the sum over `k < n` of `A^k D (C^k)ᵀ`, where `D` is the product of its generators. The
 * powers of a shift or a diagonal are as sparse as itself, so doubling sums them in `log n` passes over the block, at
 * any rank.
 */
import { einsum } from '../../../ops/einsum.js';
import { equal, mul, sub, where } from '../../../ops/elementwise.js';
import { iota, roll } from '../../../ops/rearrange.js';
import { reshape } from '../../../ops/reshape.js';
import { slice } from '../../../ops/slice.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { combineColumns, type Krylov, lengthOf } from './krylov.js';
import { type Algebra, powersOf, series } from './series.js';
import type { Banded } from './tridiagonal.js';

/** The operator `(A v)[i] = links[g, i] v[i - offset]`, around a ring. */
export interface WeightedShift {
  readonly links: Traced;
  readonly offset: number;
}

/** One side of each block. */
export interface BlockSide {
  readonly krylov: Krylov;
  /** If the operator is a weighted shift: that, and the generators `[g, s, i]` that it acts on. */
  readonly sparse?: WeightedShift & {
    readonly generators: Traced;
    /** Whether no position ever takes from a later one. */
    readonly isOpen?: boolean;
  };
  /** The same, if it is a band. */
  readonly banded?: Banded;
}

export type SparseSide = BlockSide & Required<Pick<BlockSide, 'sparse'>>;

/** A block is cut down to the part in use once that is this many times narrower. */
const MIN_NARROWING = 4;

const asColumn = (x: Traced): Traced => reshape(x, [...x.shape, 1]);
const asRow = (x: Traced): Traced => reshape(x, x.shape.toSpliced(1, 0, 1));

const SHIFTS: Algebra<WeightedShift> = {
  composed: (second, first) => ({
    links: mul(second.links, roll(first.links, second.offset, { axis: -1 })),
    offset: (second.offset + first.offset) % lengthOf(first.links),
  }),
  applied: (x, a, c) => mul(mul(roll(x, [a.offset, c.offset], { axis: [1, 2] }), asColumn(a.links)), asRow(c.links)),
};

const leading = (x: Traced, stop: number): Traced => slice(x, { axis: -1, stop });

/** The first `rows` rows of each block, at a cost in proportion to them. */
function leadingRows(a: SparseSide, c: SparseSide, rows: number): Traced {
  const { links, offset, generators, isOpen } = a.sparse;
  const n = lengthOf(links);
  const kept = rows * MIN_NARROWING > n ? n : rows;
  const seed = einsum('gsj,gsi->gji', leading(generators, kept), c.sparse.generators);
  const step = { links: leading(links, kept), offset };
  if (kept === n || isOpen) return series(SHIFTS, seed, step, c.sparse, n);
  // The ring is cut at an edge row, which takes a fast product. The others follow from `W - A W Cᵀ = D - A^n D (C^n)ᵀ`.
  const edge = offset > 0 ? 0 : kept - 1;
  const unit = einsum('[i] -> [b, g, i]', equal(iota(n), edge), { sizes: { b: 1, g: links.shape[0] as number } });
  const edgeRow = einsum('bgi->gbi', combineColumns(c.krylov, a.krylov(unit)));
  const [ownLap, otherLap] = [a, c].map((side) => powersOf(SHIFTS, side.sparse)(n));
  const lap = SHIFTS.applied(seed, { links: leading(ownLap.links, kept), offset: 0 }, otherLap);
  const isEdge = equal(iota(kept), edge);
  const sources = where(asColumn(isEdge), edgeRow, sub(seed, lap));
  return series(SHIFTS, sources, { links: where(isEdge, 0, step.links), offset }, c.sparse, kept);
}

/** `[g, j, i]`: at least the first `rows` by `columns` entries of each block, of which one is all. */
export function sparseBlocks(input: SparseSide, output: SparseSide, rows: number, columns: number): Traced {
  return rows <= columns ? leadingRows(input, output, rows) : einsum('gij->gji', leadingRows(output, input, columns));
}
