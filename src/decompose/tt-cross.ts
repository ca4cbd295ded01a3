/**
 * TT-cross (Oseledets and Tyrtyshnikov, 2010): a train for a function, from few of its values.
 *
 * A matrix of rank r follows from r of its rows and r of its columns. At each bond of a train the rows are "prefixes"
 * (positions along the axes before it) and the columns "suffixes". A sweep samples, at each site, every prefix followed
 * by every position and every suffix. The singular vectors of those samples give the core, and maxvol chooses the next
 * bond's prefixes. The next sweep runs the other way, with those as its suffixes. A few random suffixes join them each
 * time, which lets the ranks grow.
 */
import { EinloomError } from '../base/errors.js';
import { checkCount, checkOptions } from '../base/options.js';
import type { ProgressOptions } from '../base/progress.js';
import { createRandom } from '../base/random.js';
import { checkShape, describeValue, isComplexTensor, type Tensor, tensorOf } from '../base/tensor.js';
import { sumOf } from '../base/totals.js';
import { formatShape, sameShape } from '../ir/size.js';
import type { PartCount } from '../linalg/complex.js';
import { matrix } from '../linalg/matrix.js';
import { maxvol } from '../linalg/maxvol.js';
import { leadingPosition, norm } from '../linalg/vector.js';
import { refuse } from '../ops/arguments.js';
import { abs, cast, mul, sub } from '../ops/elementwise.js';
import { transpose } from '../ops/rearrange.js';
import { viewed } from './diagram.js';
import { entriesAt } from './entries.js';
import { Factorized } from './factorized.js';
import { checkFitOptions, Meter } from './options.js';
import { coordinatesOf } from './positions.js';
import { rankWithin, truncated } from './spectrum.js';
import { trainOfCores } from './train.js';
import { ttAdd, ttNorm, ttScale } from './train-algebra.js';
import { normalizedAlong } from './train-scale.js';
import { ttRound } from './tt-round.js';

/** The options of `ttCross`. Give `tolerance`, `rank` or both. */
export interface CrossOptions extends ProgressOptions {
  /** The relative error to aim for, in the Frobenius norm. */
  tolerance?: number;
  /** The highest rank. It prevails over `tolerance`. */
  rank?: number;
  /** A position where the function is large, for one that is zero nearly everywhere. */
  start?: readonly number[];
  /** For the random samples; 0 by default. */
  seed?: number;
  /** The most sweeps; 20 by default. Each raises a rank by 4 at most. */
  maxIterations?: number;
}

const MAX_SWEEPS = 20;
/** The random suffixes that join those of a bond in each sweep. */
const EXTRA_SUFFIXES = 4;
/** How many random entries the train is checked on. */
const CHECKS = 256;
/** An error that rounding alone can cause in a long train. */
const ROUNDING = 1e-11;
/** Samples are truncated at this fraction of the tolerance, shared between the bonds, and at least at this level. */
const SAMPLE_SHARE = 0.1;
const MIN_TRUNCATION = 1e-14;

type IndexTuple = readonly number[];
type EntryFunction = (position: number[]) => number | readonly [number, number];

/** Gives the function's values at `count` positions, as a vector. It is c128 once any value has been a pair. */
type Sampler = (count: number, positionAt: (entry: number) => number[]) => Tensor;

function samplerOf(fn: EntryFunction): Sampler {
  let isComplex = false;
  return (count, positionAt) => {
    const pairs = new Float64Array(2 * count);
    for (let entry = 0; entry < count; entry++) {
      const value = fn(positionAt(entry));
      if (Number.isFinite(value)) pairs[2 * entry] = value as number;
      else {
        checkPair(value, positionAt(entry));
        pairs.set(value, 2 * entry);
        isComplex = true;
      }
    }
    return isComplex
      ? tensorOf('c128', pairs, [count])
      : { data: pairs.filter((_, at) => at % 2 === 0), shape: [count] };
  };
}

function checkPair(value: unknown, position: IndexTuple): asserts value is readonly [number, number] {
  if (Array.isArray(value) && value.length === 2 && Number.isFinite(value[0]) && Number.isFinite(value[1])) return;
  const given = Array.isArray(value) ? `[${value.map(describeValue).join(', ')}]` : describeValue(value);
  const found = `at ${formatShape(position)} the function gave ${given}`;
  throw new EinloomError('argument', `ttCross needs finite numbers or pairs [re, im], but ${found}.`);
}

const partCountOf = (x: Tensor): PartCount => (isComplexTensor(x) ? 2 : 1);

/** The state between sweeps. It sees the axes in the order of the next sweep. */
class Cross {
  private isReversed = false;
  /** For each site, positions along the axes after it. */
  private suffixes: IndexTuple[][];

  constructor(
    private readonly sample: Sampler,
    private sizes: readonly number[],
    start: IndexTuple,
    private readonly random: () => number,
  ) {
    this.suffixes = sizes.map((_, site) => [start.slice(site + 1)]);
  }

  /** Gives the cores, in the order of the tensor's axes. */
  async sweep(truncation: number, maxRank: number, meter: Meter): Promise<Tensor[]> {
    const cores: Tensor[] = [];
    const prefixes: IndexTuple[][] = [[[]]];
    for (const [site, size] of this.sizes.entries()) {
      const isLast = site === this.sizes.length - 1;
      const rows = prefixes[site].flatMap((prefix) => Array.from({ length: size }, (_, at) => [...prefix, at]));
      const samples = this.samples(rows, isLast ? [[]] : [...this.suffixes[site], ...this.extraSuffixes(site)]);
      const { core, chosen } = isLast ? { core: samples, chosen: [] } : interpolation(samples, truncation, maxRank);
      cores.push(viewed(core, [prefixes[site].length, size, core.shape[1]]));
      prefixes.push(chosen.map((row) => rows[row]));
      await meter.step();
    }
    const result = this.isReversed ? cores.map((core) => transpose(core)).reverse() : cores;
    this.suffixes = prefixes
      .slice(0, -1)
      .map((list) => list.map((prefix) => prefix.toReversed()))
      .reverse();
    this.sizes = this.sizes.toReversed();
    this.isReversed = !this.isReversed;
    // The first samples may all have been real.
    return result.some(isComplexTensor) ? result.map((core) => cast(core, 'c128')) : result;
  }

  /** Half of them go on with a suffix of the next bond, where the function is large. The others go anywhere. */
  private extraSuffixes(site: number): IndexTuple[] {
    const known = this.suffixes[site + 1];
    return Array.from({ length: EXTRA_SUFFIXES }, (_, at) => {
      const anywhere = randomPosition(this.sizes.slice(site + 1), this.random);
      return at % 2 === 0 ? anywhere : [anywhere[0], ...known[Math.floor(this.random() * known.length)]];
    });
  }

  private samples(rows: readonly IndexTuple[], columns: readonly IndexTuple[]): Tensor {
    const values = this.sample(rows.length * columns.length, (entry) => {
      const position = rows[Math.floor(entry / columns.length)].concat(columns[entry % columns.length]);
      return this.isReversed ? position.reverse() : position;
    });
    return viewed(values, [rows.length, columns.length]);
  }
}

const randomPosition = (sizes: readonly number[], random: () => number): number[] =>
  sizes.map((size) => Math.floor(random() * size));

/** Some rows of the samples, and the core that gives all the rows from those. Small columns count as much as large. */
function interpolation(samples: Tensor, truncation: number, maxRank: number): { core: Tensor; chosen: number[] } {
  const { values } = normalizedAlong(1, { values: samples, exponents: [] });
  const { basis } = truncated(values, (spectrum) =>
    Math.min(maxRank, rankWithin(spectrum, truncation * spectrum.values[0])),
  );
  const coefficients = transpose(basis);
  const parts = partCountOf(basis);
  const chosen = maxvol(matrix(basis.shape[1], parts * basis.shape[0], coefficients.data as Float64Array), parts);
  return { core: transpose(coefficients), chosen };
}

function logNorm(train: Factorized): number {
  const { data, logScale } = ttNorm(train, { rescale: true });
  return Math.log(data[0]) + logScale;
}

/** Gives a function that estimates a train's relative error, by its errors at these random positions. */
function checker(positions: readonly IndexTuple[], values: Tensor): (train: Factorized) => number {
  return (train) => {
    const { logScale, ...found } = entriesAt(train, positions, { rescale: true });
    const errors = sub(values, mul(found, Math.exp(logScale))).data as Float64Array;
    const logShare = sumOf(train.shape.map(Math.log)) - Math.log(positions.length);
    return Math.exp(Math.log(norm(errors)) + logShare / 2 - logNorm(train));
  };
}

function checkArguments(fn: unknown, shape: readonly number[], options: CrossOptions): void {
  if (typeof fn !== 'function') refuse('ttCross', 'fn', 'a function of a position', fn);
  checkShape(shape, 'ttCross');
  if (shape.length === 0 || shape.includes(0)) refuse('ttCross', 'shape', 'one size or more, each from 1 up', shape);
  checkOptions(options, ['tolerance', 'rank', 'start', 'seed', 'maxIterations', 'onProgress', 'signal'], 'ttCross');
  checkCount(options.rank, 1, 'rank');
  checkCount(options.maxIterations, 1, 'maxIterations');
  checkFitOptions('ttCross', options, ['start']);
  if (options.start !== undefined) coordinatesOf('ttCross', [options.start], shape);
  if (options.rank === undefined && options.tolerance === undefined) {
    throw new EinloomError('argument', 'ttCross needs `tolerance`, `rank` or both.');
  }
}

/** Half of the tolerance is left for the rounding. Gives the error that it adds. */
async function rounded(train: Factorized, { tolerance = 0, rank = Infinity, signal }: CrossOptions) {
  const close = await ttRound(train, { tolerance: tolerance / 2, signal });
  if (close.ranks.every((used) => used <= rank)) return { result: close, loss: close.error };
  const result = await ttRound(close, { rank, signal });
  return { result, loss: close.error + result.error };
}

/**
 * Builds a tensor train from a function that gives its entries, without visiting them all: each sweep asks for about
 * `axes * size * rank^2`.
 *
 * `error` is an estimate, from the change in the last sweep and from 256 random entries. No sampling can find a feature
 * that it never meets: if every sample is zero, so is the result, with an `error` of NaN.
 *
 * @param fn Gives the entry at a position: a number, or a complex one as `[re, im]`, which makes the cores c128.
 * @param shape That of the whole tensor, which may be far too large to store.
 * @param options `tolerance`, `rank` or both.
 * @example
 * const train = await ttCross((position) => position.reduce((a, b) => a + b), Array(20).fill(6), { tolerance: 1e-6 });
 * entriesAt(train, [Array(20).fill(5)]); // => [100]
 */
export async function ttCross(
  fn: (position: number[]) => number | readonly [number, number],
  shape: readonly number[],
  options: CrossOptions,
): Promise<Factorized> {
  checkArguments(fn, shape, options);
  const { tolerance = 0, rank = Infinity, seed = 0, maxIterations = MAX_SWEEPS } = options;
  const sample = samplerOf(fn);
  const random = createRandom(seed);
  const checks = Array.from({ length: CHECKS }, () => randomPosition(shape, random));
  const values = sample(CHECKS, (entry) => [...checks[entry]]);
  const sampledError = checker(checks, values);
  const largest = checks[leadingPosition(abs(values).data as Float64Array)];
  const cross = new Cross(sample, shape, options.start ?? largest, random);
  const meter = new Meter(maxIterations * shape.length, options);

  const history: number[] = [];
  let train: Factorized | undefined;
  let isSettled = false;
  do {
    const previous = train;
    const truncation = (SAMPLE_SHARE * tolerance) / Math.sqrt(shape.length) / 2 ** history.length;
    train = trainOfCores(await cross.sweep(Math.max(truncation, MIN_TRUNCATION), rank + EXTRA_SUFFIXES, meter));
    const change = previous ? Math.exp(logNorm(ttAdd(train, ttScale(previous, -1))) - logNorm(train)) : 1;
    const error = Math.max(change, sampledError(train));
    const isAtLimit = previous && train.ranks.some((used) => used > rank) && sameShape(train.ranks, previous.ranks);
    isSettled =
      error <= Math.max(tolerance / 2, ROUNDING) || Boolean(isAtLimit && error > history[history.length - 1] / 2);
    history.push(error);
  } while (!isSettled && history.length < maxIterations);

  const { result, loss } = await rounded(train, options);
  await meter.finish();
  const error = history[history.length - 1] + loss;
  const converged = options.tolerance === undefined ? isSettled : error <= Math.max(tolerance, 2 * ROUNDING);
  const summary = { format: result.format, ranks: result.ranks, error, converged, history };
  return new Factorized(result.expression, result.factors, {}, summary);
}
