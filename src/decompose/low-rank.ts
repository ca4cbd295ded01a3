import { type Axes, axesOf, refuse } from '../ops/arguments.js';
import { namesBackend, onBackend } from '../runtime/eager.js';
import { arranged, type Diagram, parametersOf, permuted, separated, sizesOf, viewed, wholeModes } from './diagram.js';
import { type DirectFit, fitDirectly } from './direct-fit.js';
import { ranksAboveNoise } from './evbmf.js';
import type { Factorized } from './factorized.js';
import {
  CONSTRAINT_OPTIONS,
  type ConstraintOptions,
  checkDecomposeOptions,
  type DecomposeOptions,
  Meter,
} from './options.js';
import { budgetFor, requestedRanks } from './ranks.js';
import { rankWithin, type Truncation, truncated } from './spectrum.js';
import { type DecomposeInput, type FitTarget, targetOf } from './target.js';

/** The options of `lowRank`. */
export interface LowRankOptions extends ConstraintOptions {
  /** The axes that go to the first factor; the first axis by default. The others go to the second. */
  axis?: Axes;
}

function truncationFor(target: FitTarget, diagram: Diagram, { tolerance, ratio }: DecomposeOptions): Truncation {
  if (tolerance !== undefined) return (spectrum) => rankWithin(spectrum, tolerance);
  if (ratio === undefined) return (spectrum) => ranksAboveNoise([spectrum])[0];
  return Math.floor(budgetFor(diagram.format, diagram, target.x.shape, ratio) / parametersOf(diagram, [1]));
}

/** The best fit of two factors that share the one bond `r`. The first takes the singular values. */
export function fitPair(target: FitTarget, diagram: Diagram, options: ConstraintOptions): Promise<Factorized> {
  const own = diagram.inputs.map((labels) => labels.filter((label) => label !== 'r'));
  const direct: DirectFit = async (x, rule) => {
    const truncation = requestedRanks(diagram.format, diagram, rule)?.[0] ?? truncationFor(target, diagram, rule);
    const { basis, rest } = truncated(arranged(x, separated(diagram), own.toReversed()), truncation);
    const [, rank] = basis.shape;
    const first = permuted(viewed(rest, [rank, ...sizesOf(diagram, own[0])]), ['r', ...own[0]], diagram.inputs[0]);
    const second = permuted(viewed(basis, [...sizesOf(diagram, own[1]), rank]), [...own[1], 'r'], diagram.inputs[1]);
    await new Meter(0, rule).finish();
    return { factors: [first, second], carrier: 0 };
  };
  return fitDirectly(target, diagram, direct, options);
}

/**
 * Approximates a matrix by the product of two thin ones.
 *
 * This is the truncated SVD, `X[i, j] = sum_r A[i, r] B[r, j]`, with `A = U diag(s)` and orthonormal rows in B. No
 * matrix of that rank is nearer (Eckart and Young, 1936). With more than two axes, i and j each stand for several.
 *
 * @param tensor What to approximate.
 * @param options One of `rank`, `tolerance` and `ratio`, which sets the size of the factors. `axis` lists the axes of
 *   the first factor.
 * @example
 * const w = matmul(randomNormal([60, 4], { seed: 1 }), randomNormal([4, 40], { seed: 2 }));
 * const small = await lowRank(w, { tolerance: 0.01 });
 * [small.ranks, small.parameters]; // => [[4], 400]
 */
export async function lowRank(tensor: DecomposeInput, options: LowRankOptions): Promise<Factorized> {
  if (namesBackend(options)) return onBackend(options, (rest) => lowRank(tensor, rest));
  checkDecomposeOptions('lowRank', options, ['axis', ...CONSTRAINT_OPTIONS]);
  const target = targetOf('lowRank', tensor, 2, options.mask);
  const { shape } = target.x;
  const axes = axesOf('lowRank', options.axis ?? 0, shape);
  if (axes.length === 0 || axes.length === shape.length)
    refuse('lowRank', 'axis', 'some of the axes, and not all', options.axis);
  const modes = wholeModes(shape);
  const labels = modes.output.flat();
  const inputs = [
    [...axes.map((axis) => labels[axis]), 'r'],
    ['r', ...labels.filter((_, axis) => !axes.includes(axis))],
  ];
  return fitPair(target, { ...modes, format: 'lowRank', inputs, bonds: ['r'] }, options);
}
