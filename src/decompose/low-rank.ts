import type { TensorLike } from '../base/foreign.js';
import { type Axes, axesOf, refuse } from '../ops/arguments.js';
import { einsum } from '../ops/einsum.js';
import { namesBackend, onBackend } from '../runtime/eager.js';
import { arranged, type Diagram, parametersOf, shapesOf, viewed, wholeModes } from './diagram.js';
import { ranksAboveNoise } from './evbmf.js';
import type { Factorized } from './factorized.js';
import { checkDecomposeOptions, type DecomposeOptions, Meter } from './options.js';
import { budgetFor, requestedRanks } from './ranks.js';
import { rankWithin, type Truncation, truncated } from './spectrum.js';
import { type Decomposable, type FitTarget, resultOf, targetOf } from './target.js';

/** The options of `lowRank`. */
export interface LowRankOptions extends DecomposeOptions {
  /** The axes that go to the first factor; the first axis by default. The others go to the second. */
  axis?: Axes;
}

function truncationFor(target: FitTarget, diagram: Diagram, { tolerance, ratio }: DecomposeOptions): Truncation {
  if (tolerance !== undefined) return (spectrum) => rankWithin(spectrum, tolerance);
  if (ratio === undefined) return (spectrum) => ranksAboveNoise([spectrum])[0];
  return Math.floor(budgetFor(diagram.format, diagram, target.x.shape, ratio) / parametersOf(diagram, [1]));
}

/** The best fit of two factors that share the one bond `r`. The first takes the singular values. */
export async function fitPair(target: FitTarget, diagram: Diagram, options: DecomposeOptions): Promise<Factorized> {
  const requested = requestedRanks(diagram.format, diagram, options);
  const truncation = requested?.[0] ?? truncationFor(target, diagram, options);
  const own = diagram.inputs.map((labels) => labels.filter((label) => label !== 'r'));
  const { basis, rest } = truncated(arranged(target.x, diagram, own.toReversed()), truncation);
  const shapes = shapesOf(diagram, [basis.shape[1]]);
  const ordered = (at: number): string => (diagram.inputs[at][0] === 'r' ? 'ri' : 'ir');
  const matrices = [einsum(`ri->${ordered(0)}`, rest), einsum(`ir->${ordered(1)}`, basis)];
  const factors = matrices.map((matrix, at) => viewed(matrix, shapes[at]));
  await new Meter(0, options).finish();
  return resultOf(target, diagram, { factors, carrier: 0 }, requested);
}

/**
 * The truncated SVD, `X[i, j] = sum_r A[i, r] B[r, j]`, with `A = U diag(s)` and orthonormal rows in B. No matrix of
 * that rank is nearer (Eckart and Young, 1936). With more than two axes, i and j each stand for several.
 */
export async function lowRank(tensor: Decomposable | TensorLike, options: LowRankOptions): Promise<Factorized> {
  if (namesBackend(options)) return onBackend(options, (rest) => lowRank(tensor, rest));
  checkDecomposeOptions('lowRank', options, ['axis']);
  const target = targetOf('lowRank', tensor);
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
