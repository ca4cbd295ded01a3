/**
 * Fast Krylov products for the subdiagonal operator `(A v)[i] = links[i] v[i - 1]`, with positions around a ring.
 *
 * `u . A^k v` is a sum over *paths* of `k` steps from an element of `v` to one of `u`, each weighted by the product of
 * the links that it crosses. The ring is cut into *runs* of equal length. Paths within a shortest run, a *leaf*, are
 * summed directly. A path between two runs has a weight that factors into leaving the first, crossing those between and
 * entering the last, so all such paths together are a convolution, which an FFT does. Runs are then joined into longer
 * ones, level by level. This is the divide and conquer of Thomas et al. (2018), with more than two parts at a level.
 */

import { elementCount } from '../../../base/tensor.js';
import { einsum } from '../../../ops/einsum.js';
import { abs, add, div, greaterEqual, less, mul, where } from '../../../ops/elementwise.js';
import { flip, iota, roll } from '../../../ops/rearrange.js';
import { max, min } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { slice } from '../../../ops/slice.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { Ring } from '../spectrum.js';
import { type Krylov, lengthOf, paddedTo, productsBefore, shiftKrylov } from './krylov.js';

/** Paths within a run of this length are summed directly. */
const LEAF = 16;
/** Joining this many runs at once, and not two, takes a third of the transforms. */
const RADIX = 8;
/** The shortcut's rounding errors grow with the ratio of its largest scale to its smallest. */
const MAX_RANGE = 1e4;

/** The ring, cut into runs `t` of equal length. */
interface Runs {
  /** `[g, t, i]`: the product of the links from outside the run up to `i`. */
  readonly entering: Traced;
  /** `[g, t, i]`: the product of the links from `i` to the run's end. */
  readonly leaving: Traced;
  /** `[g, t]`: the product of all its links. */
  readonly through: Traced;
}

/** How many runs each level joins: the fewest levels that cover `count` runs, with the least padding. */
function radicesFor(count: number): number[] {
  if (count <= RADIX) return count > 1 ? [count] : [];
  const choices = Array.from({ length: RADIX - 1 }, (_, at) => RADIX - at).map((radix) => [
    radix,
    ...radicesFor(Math.ceil(count / radix)),
  ]);
  return choices.sort((a, b) => a.length - b.length || elementCount(a) - elementCount(b))[0];
}

/** Splits the last axis into runs. */
const cut = (x: Traced, length: number): Traced => reshape(x, [...x.shape.slice(0, -1), lengthOf(x) / length, length]);

/** `[g, t, j, d]`: in each group `t` of `count` factors, the product of the `d` before position `j`, up to the end. */
function windowProducts(factors: Traced, count: number): Traced {
  const sizes = { j: count + 1, d: count + 1 };
  return productsBefore(einsum('[g, t, j - 1 - d] -> [g, t, j, d]', cut(factors, count), { sizes }));
}

/** Joins runs in groups, given the `windowProducts` of their `through`. */
function joined({ entering, leaving }: Runs, windows: Traced): Runs {
  const count = lengthOf(windows) - 1;
  const scaled = (window: string, x: Traced): Traced =>
    einsum(`[g, t, ${window}], [g, (t j), i] -> [g, t, (j i)]`, windows, x, { sizes: { j: count } });
  return {
    entering: scaled('j + 0, j + 0', entering),
    leaving: scaled(`${count}, ${count - 1} - j`, leaving),
    through: einsum(`[g, t, ${count}, ${count}] -> [g, t]`, windows),
  };
}

function pathsWithinLeaves(generators: Traced, windows: Traced, n: number): Krylov {
  const columns = einsum('[g, s, t, i - k], [g, t, i + 1, k + 0] -> [g, s, k, (t i)]', cut(generators, LEAF), windows, {
    sizes: { i: LEAF, k: Math.min(LEAF, n) },
  });
  return (u) => paddedTo(einsum('bgi,gski->bgsk', u, columns), n);
}

/** The two ends of the paths, in each run. Their product in the ring is a convolution over the steps in both runs. */
function pathEnds(
  { entering, leaving }: Runs,
  generators: Traced,
): { ring: Ring; starts: Traced; ends(u: Traced): Traced } {
  const length = lengthOf(entering);
  const ring = Ring.around(length);
  return {
    ring,
    starts: ring.multiplier(flip(einsum('gsti,gti->gsti', cut(generators, length), leaving), { axis: -1 })),
    ends: (u) => ring.forward(einsum('bgti,gti->bgti', cut(u, length), entering)),
  };
}

/** The paths that end in run `j` of a group, having crossed `d` whole runs. They are summed before the inverse FFT. */
function pathsBetweenRuns(generators: Traced, runs: Runs, windows: Traced, n: number): Krylov {
  const { ring, starts, ends } = pathEnds(runs, generators);
  const length = lengthOf(runs.entering);
  const count = lengthOf(windows) - 1;
  const sources = einsum('[g, s, (t j), f, a, c] -> [g, s, t, j, f, a, c]', starts, { sizes: { j: count } });
  const filters = einsum(
    '[g, s, t, j - 1 - d, f, a, c], [g, t, j + 0, d + 0] -> [g, s, d, (t j), f, a, c]',
    sources,
    windows,
    {
      sizes: { j: count, d: count - 1 },
    },
  );
  const overlapAdd = `[b, g, s, d, e] -> [b, g, s, ${length}*d + e + 1 : ${n}]`;
  return (u) => einsum(overlapAdd, ring.inverse(einsum('bgtfa,gsdtfac->bgsdfc', ends(u), filters), 2 * length));
}

/** The paths that leave the one last run and enter it again. Their steps through the padding do not count. */
function pathsThroughCorner(generators: Traced, run: Runs, n: number): Krylov {
  const { ring, starts, ends } = pathEnds(run, generators);
  const unpadded = `[b, g, s, k + ${lengthOf(generators) - n} - 1] -> [b, g, s, k]`;
  return (u) =>
    einsum(unpadded, ring.inverse(einsum('bgtfa,gstfac->bgsfc', ends(u), starts), lengthOf(generators)), {
      sizes: { k: n },
    });
}

/** Divide and conquer, in `O(n log² n)`. It never divides, so any link may be zero. */
export function subdiagonalKrylov(generators: Traced, links: Traced): Krylov {
  const n = lengthOf(links);
  const radices = radicesFor(Math.ceil(n / LEAF));
  const length = LEAF * elementCount(radices);
  const v = paddedTo(generators, length);
  const through = add(paddedTo(links, length), greaterEqual(iota(length), n));
  const entering = cut(through, 1);
  const leaves = windowProducts(through, LEAF);
  let runs = joined({ entering, leaving: add(mul(entering, 0), 1), through }, leaves);
  const paths = [pathsWithinLeaves(v, leaves, n)];
  for (const radix of radices) {
    const windows = windowProducts(runs.through, radix);
    paths.push(pathsBetweenRuns(v, runs, windows, n));
    runs = joined(runs, windows);
  }
  paths.push(pathsThroughCorner(v, runs, n));
  return (u) => paths.map((part) => part(paddedTo(u, length))).reduce((total, part) => add(total, part));
}

/** As a plain shift between two scalings, in `O(n log n)`. It gives NaN where the scales are too far apart to trust. */
export function rescaledShiftKrylov(generators: Traced, links: Traced): Krylov {
  const n = lengthOf(links);
  const each = { axis: -1, keepDims: true };
  const products = cut(productsBefore(paddedTo(roll(links, -1, { axis: -1 }), n + 1)), n + 1);
  const scales = slice(products, { axis: -1, stop: n });
  const corner = slice(products, { axis: -1, start: n });
  const isSafe = less(max(abs(scales), each), mul(min(abs(scales), each), MAX_RANGE));
  const shift = shiftKrylov(div(generators, scales), corner);
  const guarded = reshape(add(scales, where(isSafe, 0, Number.NaN)), links.shape);
  return (u) => shift(mul(u, guarded));
}
