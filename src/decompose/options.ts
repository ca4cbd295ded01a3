/** The options that all fits share. */

import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { checkCount, checkOptions } from '../base/options.js';
import { type ProgressOptions, progressReporter } from '../base/progress.js';
import { createRandom } from '../base/random.js';
import type { ReadonlyStoredTensor, ReadonlyTensor } from '../base/tensor.js';
import { isList, nonNegative, refuse } from '../ops/arguments.js';
import { BACKEND_OPTIONS, type BackendOptions } from '../runtime/eager.js';
import type { CpComponents } from './cp-components.js';
import type { Factorized } from './factorized.js';

/** Give exactly one of `rank`, `tolerance` and `ratio`. */
export interface DecomposeOptions extends ProgressOptions, BackendOptions {
  /** One number for all the ranks, a list of them, or `'evbmf'` to keep what stands out from Gaussian noise. */
  rank?: number | readonly number[] | 'evbmf';
  /** The relative error to stay within, in the Frobenius norm. */
  tolerance?: number;
  /** How many times fewer elements the factors must have than the tensor. */
  ratio?: number;
  /** For the random start of an iterative fit; 0 by default. */
  seed?: number;
  /** The most iterations of an iterative fit. */
  maxIterations?: number;
}

/** The options of the fits that can work around unknown entries, and under constraints. */
export interface ConstraintOptions extends DecomposeOptions {
  /**
   * Nonzero where the tensor is known; an axis of size 1 is broadcast. The other entries may hold anything, NaN
   * included, and the fit fills them in.
   */
  mask?: TensorLike;
  /**
   * Where entries are unknown: the strength of a penalty on large factors, which keeps the fit from following noise.
   * It fades with the error, so exact data is still matched. 0.5 by default, and 0 gives plain least squares.
   */
  ridge?: number;
  /** Allows no negative entry in the factors: in all of them, or in those at these positions. */
  nonNegative?: boolean | readonly number[];
  /** The factors to start from, which then set the ranks. One that is `undefined` starts at random. */
  init?:
    | Factorized<ReadonlyTensor | ReadonlyStoredTensor>
    | readonly (TensorLike | ReadonlyStoredTensor | undefined)[]
    | CpComponents;
  /** The positions of the factors of `init` that stay as they are. */
  fixed?: readonly number[];
}

export const CONSTRAINT_OPTIONS = ['mask', 'ridge', 'nonNegative', 'init', 'fixed'] as const;

export const RANK_RULES = ['rank', 'tolerance', 'ratio'] as const;

function checkRank(caller: string, rank: unknown): void {
  const isCount = (value: unknown): boolean => Number.isSafeInteger(value) && (value as number) >= 1;
  if (rank === 'evbmf' || (isList(rank) ? Array.from(rank).every(isCount) : isCount(rank))) return;
  refuse(caller, 'rank', "a whole number from 1 up, a list of them, or 'evbmf'", rank);
}

/** For a fit whose ranks are settled in another way. `extra` names the format's own options. */
export function checkFitOptions(caller: string, options: ConstraintOptions, extra: readonly string[]): void {
  checkOptions(
    options,
    [...RANK_RULES, ...extra, 'seed', 'maxIterations', 'onProgress', 'signal', ...BACKEND_OPTIONS],
    caller,
  );
  const { rank, tolerance, ratio, seed = 0, maxIterations, onProgress, signal } = options;
  if (rank !== undefined) checkRank(caller, rank);
  if (tolerance !== undefined) nonNegative(caller, 'tolerance', tolerance);
  if (options.ridge !== undefined) nonNegative(caller, 'ridge', options.ridge);
  if (ratio !== undefined && !(Number.isFinite(ratio) && ratio >= 1)) {
    refuse(caller, 'ratio', 'the old size over the new, a finite number from 1 up', ratio);
  }
  createRandom(seed);
  checkCount(maxIterations, 0, 'maxIterations');
  if (onProgress !== undefined && typeof onProgress !== 'function')
    refuse(caller, 'onProgress', 'a function', onProgress);
  if (signal !== undefined && !signal?.throwIfAborted) refuse(caller, 'signal', 'an AbortSignal', signal);
  signal?.throwIfAborted();
}

export function checkDecomposeOptions(caller: string, options: ConstraintOptions, extra: readonly string[]): void {
  checkFitOptions(caller, options, extra);
  const given = RANK_RULES.filter((name) => options[name] !== undefined).map((name) => `\`${name}\``);
  if (given.length === 1 || (given.length === 0 && options.init !== undefined)) return;
  const found = given.join(' and ') || 'none';
  throw new EinloomError(
    'argument',
    `${caller} needs exactly one of \`rank\`, \`tolerance\` and \`ratio\`, but was given ${found}.`,
  );
}

/** Counts the steps of a fit against the most that it can take. */
export class Meter {
  private done = 0;
  private readonly report: (done: number) => Promise<void>;

  constructor(
    private readonly steps: number,
    options: ProgressOptions,
  ) {
    this.report = progressReporter(steps + 1, options);
  }

  step(): Promise<void> {
    this.done = Math.min(this.done + 1, this.steps);
    return this.report(this.done);
  }

  finish(): Promise<void> {
    return this.report(this.steps + 1);
  }
}
