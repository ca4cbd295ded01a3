/**
 * Estimates from a small sample how near to a low rank an unfolding is, so that thousands can be compared. It needs
 * no SVD: the sums of the second and fourth powers of the singular values are sums over the entries of a Gram matrix.
 */

import { createRandom } from '../../base/random.js';
import type { Tensor } from '../../base/tensor.js';
import { greatestCommonDivisor } from '../../ir/size.js';
import { lazyKernel } from '../../runtime/sync.js';
import type { Labels, Modes } from '../diagram.js';
import { volume, without } from '../diagram.js';
import { asTensor, gathered, offsetsOf } from '../unfolding.js';
import { siteKey } from './form.js';

/** Steps of this share of a range spread positions evenly over it, however many are taken. */
const GOLDEN_SECTION = 0.618;

/** The side of the sample by which all candidates are ranked. */
export const COARSE = 48;
/** The side of the sample by which the best of them are ranked again. */
export const FINE = 192;

const MOMENTS = `dim i ~ 64, j = i, k ~ 64
  input a[i, k]: f64
  let gram[i, j] = a[i, k] * a[j, k]
  let row[i] = a[i, k] * a[i, k]
  let column[k] = a[i, k] * a[i, k]
  output energy[] = row[i]
  output all[] = gram[i, j] * gram[i, j]
  output inRows[] = row[i] * row[i]
  output inColumns[] = column[k] * column[k]
  output single[] = a[i, k] * a[i, k] * a[i, k] * a[i, k]`;
const moments = lazyKernel(MOMENTS);

/** Distinct positions that are spread evenly, in steps near the golden section. */
function spread(size: number, count: number, start: number): Int32Array {
  let step = Math.ceil(size * GOLDEN_SECTION);
  while (greatestCommonDivisor(size, step) > 1) step++;
  return new Int32Array(count).map((_, at) => (Math.floor(start * size) + at * step) % size);
}

export class RankEstimator {
  private readonly known = new Map<string, number>();
  private readonly starts: readonly number[];

  constructor(
    private readonly tensor: Tensor,
    seed: number,
  ) {
    const random = createRandom(seed);
    this.starts = [random(), random()];
  }

  /** `(sum s^2)^2 / sum s^4` over the singular values: the rank, if those that are not zero are equal. */
  effectiveRank(modes: Modes, site: Labels, sample: number): number {
    const sides = [site, without(modes.output.flat(), site)].sort(
      (a, b) => volume(modes, a) - volume(modes, b) || a[0].localeCompare(b[0]),
    );
    const key = `${sample} ${siteKey(modes, sides[0])}`;
    if (!this.known.has(key)) this.known.set(key, this.estimate(modes, sides, sample));
    return this.known.get(key) as number;
  }

  /** The share of the weight's size that two factors of the effective rank would take. Noise gives 1. */
  estimatedSize(modes: Modes, site: Labels, sample: number): number {
    const rows = volume(modes, site);
    return this.effectiveRank(modes, site, sample) * (1 / rows + rows / this.tensor.data.length);
  }

  /**
   * `sum s^4` adds up the products of the corners of all rectangles. Each kind has its own chance to be in the
   * sample.
   */
  private estimate(modes: Modes, sides: readonly Labels[], sample: number): number {
    const sizes = sides.map((side) => volume(modes, side));
    const height = Math.min(sizes[0], sample);
    const counts = [height, Math.min(sizes[1], Math.floor(sample ** 2 / height))];
    const [rows, columns] = sides.map((side, at) =>
      offsetsOf(modes, side, spread(sizes[at], counts[at], this.starts[at])),
    );
    const sums = moments().runSync({ a: asTensor(gathered(this.tensor, rows, columns)) });
    const [energy, all, inRows, inColumns, single] = ['energy', 'all', 'inRows', 'inColumns', 'single'].map(
      (name) => sums[name].data[0],
    );
    const [moreRows, moreColumns] = sizes.map((size, at) => (size - 1) / (counts[at] - 1));
    const rectangles = Math.max(0, all - inRows - inColumns + single) * moreRows * moreColumns;
    const fourth = single + (inRows - single) * moreColumns + (inColumns - single) * moreRows + rectangles;
    const rank = ((this.tensor.data.length / (counts[0] * counts[1])) * energy ** 2) / fourth;
    return energy > 0 ? Math.max(1, Math.min(rank, sizes[0])) : sizes[0];
  }
}
