/** The principal components of the inputs of layers. */

import { inStages, mapWithProgress } from '../../../base/progress.js';
import type { Tensor } from '../../../base/tensor.js';
import { sumOf } from '../../../base/totals.js';
import { eigh } from '../../../linalg/eigh.js';
import { svd } from '../../../linalg/svd.js';
import type { Data } from '../../../nn/batches.js';
import type { Layer } from '../../../nn/layer.js';
import type { Model } from '../../../nn/model.js';
import { pointsOf } from '../../../nn/model.js';
import { activationRows, type Moments, momentsOf, rowsPerExample, type Sampler } from '../../../nn/moments.js';
import { activationsAt, batchingOf, featureRows, type PassOptions } from '../../../nn/statistics.js';
import { cast, div, mul, square, sub } from '../../../ops/elementwise.js';
import { diagonal, transpose } from '../../../ops/rearrange.js';
import { mean, sum } from '../../../ops/reduce.js';
import { slice } from '../../../ops/slice.js';

/**
 * How many directions to keep: a number, those above a variance, or the fewest that hold a share of all the variance.
 */
export type Cutoff = { readonly rank: number } | { readonly minVariance: number } | { readonly energy: number };

export interface Projection {
  readonly mean: Tensor;
  /** `[inputs, directions]`, orthonormal. */
  readonly basis: Tensor;
}

export interface Components extends Projection {
  /** Along each direction of the basis, and then the sum along all the others. */
  readonly variances: readonly number[];
}

/** A layer's inputs, as far as their principal components need them. */
interface Sample {
  readonly mean: Tensor;
  /** The sum of all the variances. */
  readonly total: number;
  /** The most directions that it can give. */
  readonly most: number;
  /** At least this many directions, by falling variance. */
  leading(count: number): { variances: Tensor; directions: Tensor };
}

/** Above this many inputs only the leading directions are found, and from the rows themselves if those are fewer. */
const WIDE = 512;
/** The number of directions that is tried first for a cutoff that is not a number. */
const FIRST_COUNT = 64;

const topOf = (matrix: Tensor, rank: number, seed?: number) =>
  svd(matrix, { rank, seed, method: 'randomized', iterations: 4 });

function fromMoments({ count, mean: centre, covariance: biased }: Moments, seed?: number): Sample {
  const covariance = mul(biased, count / Math.max(1, count - 1));
  const [most] = centre.shape;
  let exact: ReturnType<typeof eigh> | undefined;
  return {
    mean: centre,
    total: sum(diagonal(covariance)).data[0],
    most,
    leading(wanted) {
      if (most <= WIDE) exact ??= eigh(covariance);
      if (exact) return { variances: exact.values, directions: exact.vectors };
      const { s, u } = topOf(covariance, wanted, seed);
      return { variances: s, directions: u };
    },
  };
}

/** A sample from its rows. The covariance, which would be larger than they are, is never formed. */
function fromRows(values: Tensor, seed?: number): Sample {
  const centre = mean(values, { axis: 0 });
  const [count] = values.shape;
  const scaled = div(sub(values, centre), Math.sqrt(Math.max(1, count - 1)));
  return {
    mean: centre,
    total: sum(square(scaled)).data[0],
    most: count,
    leading(wanted) {
      const { s, vt } = topOf(scaled, wanted, seed);
      return { variances: square(s), directions: transpose(vt) };
    },
  };
}

/** How many of these variances a cutoff keeps, if they are enough to tell. */
function countKept(variances: readonly number[], total: number, cutoff: Cutoff): number | undefined {
  if ('rank' in cutoff) return cutoff.rank;
  let held = 0;
  const first = variances.findIndex((variance) => {
    const isSpare = 'energy' in cutoff ? held >= cutoff.energy * total : variance <= cutoff.minVariance;
    held += variance;
    return isSpare;
  });
  return first < 0 ? undefined : Math.max(1, first);
}

function componentsIn({ mean: centre, total, most, leading }: Sample, cutoff: Cutoff): Components {
  const first = 'rank' in cutoff ? cutoff.rank : FIRST_COUNT;
  for (let count = first; ; count *= 2) {
    const { variances, directions } = leading(Math.min(count, most));
    const kept = countKept([...variances.data], total, cutoff);
    if (kept === undefined && variances.shape[0] < most) continue;
    const own = Array.from(variances.data.subarray(0, kept), (variance) => Math.max(0, variance));
    const basis = cast(slice(directions, { axis: 1, stop: kept }), 'f32');
    return { mean: cast(centre, 'f32'), basis, variances: [...own, Math.max(0, total - sumOf(own))] };
  }
}

/** A key that is equal for layers that see the same input. */
export const inputKey = (model: Model, layer: Layer): string =>
  pointsOf(model, layer, 'input')
    .map(({ id }) => id)
    .join();

/** Whether a wide layer's rows are fewer than its inputs, but enough for its rank. */
function hasFewRows(model: Model, layer: Layer, cutoff: Cutoff, examples: number): boolean {
  const height = examples * (rowsPerExample(model, layer) ?? Infinity);
  return layer.inputs > Math.max(WIDE, height) && !('rank' in cutoff && cutoff.rank > height);
}

/** For each layer, with every position of every example as one row. Layers that see one input share its analysis. */
export async function componentsOf(
  model: Model,
  cutoffs: ReadonlyMap<Layer, Cutoff>,
  data: Data,
  options: PassOptions & { seed?: number },
): Promise<Map<Layer, Components>> {
  const { count } = batchingOf(model, data, options);
  const tall = [...cutoffs].flatMap(([layer, cutoff]) => (hasFewRows(model, layer, cutoff, count) ? [] : layer));
  const distinct = new Map(tall.map((layer) => [inputKey(model, layer), layer]));
  const samplers = [...distinct.values()].map(
    (layer): Sampler =>
      (inputs) =>
        activationsAt(model, inputs, layer, 'input').map(featureRows),
  );
  const stage = inStages(2, options);
  const moments = await momentsOf(model, data, samplers, { ...options, ...stage(0) });
  const samples = new Map([...distinct.keys()].map((key, at) => [key, fromMoments(moments[at], options.seed)]));
  const found = await mapWithProgress([...cutoffs], stage(1), async ([layer, cutoff]) => {
    const known = samples.get(inputKey(model, layer));
    const sample = known ?? fromRows(await activationRows(model, layer, 'input', data, options), options.seed);
    return [layer, componentsIn(sample, cutoff)] as const;
  });
  return new Map(found);
}
