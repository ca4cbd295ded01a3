import type { Tensor } from '../base/tensor.js';
import { svd } from '../linalg/index.js';
import { type Axes, axesOf, refuse } from '../ops/arguments.js';
import { einsum } from '../ops/einsum.js';
import { namesBackend, onBackend } from '../runtime/eager.js';
import { conjugated, type Diagram, unfolded, usableRanks, wholeModes } from './diagram.js';
import { fitDirectly } from './direct-fit.js';
import { rankAboveNoise } from './evbmf.js';
import type { Factorized } from './factorized.js';
import { iterate } from './iteration.js';
import {
  CONSTRAINT_OPTIONS,
  type ConstraintOptions,
  checkDecomposeOptions,
  type DecomposeOptions,
  Meter,
} from './options.js';
import { budgetFor, greedyRanks, requestedRanks } from './ranks.js';
import { leadingColumns, type Spectrum } from './spectrum.js';
import { type DecomposeInput, normOf, type TargetFactors, targetOf } from './target.js';

/** The options of `tucker`. */
export interface TuckerOptions extends ConstraintOptions {
  /** The axes that get a factor; all of them by default. The core keeps the others whole. */
  axis?: Axes;
}

const MAX_SWEEPS = 50;

function diagramFor(shape: readonly number[], axes: readonly number[]): Diagram {
  const modes = wholeModes(shape);
  const core = shape.map((_, axis) => `${axes.includes(axis) ? 'r' : 'i'}${axis}`);
  const inputs = [core, ...axes.map((axis) => [`i${axis}`, `r${axis}`])];
  return { ...modes, format: 'tucker', inputs, bonds: axes.map((axis) => `r${axis}`) };
}

function basisAlong(x: Tensor, axis: number, rank?: number): { basis: Tensor; spectrum: Spectrum } {
  const matrix = unfolded(x, wholeModes(x.shape), [`i${axis}`]);
  const { u, s } = svd(matrix, { rank, method: 'exact' });
  return { basis: u, spectrum: { values: Array.from(s.data), shape: matrix.shape } };
}

/** The tensor in the coordinates of the bases, leaving out the one at `skipped`. */
function projected(x: Tensor, diagram: Diagram, bases: readonly Tensor[], skipped = -1): Tensor {
  const [core, ...factors] = diagram.inputs;
  const others = <T>(items: readonly T[]): T[] => items.filter((_, at) => at !== skipped);
  const output = core.map((label) => (label === diagram.bonds[skipped] ? factors[skipped][0] : label));
  return einsum({ inputs: [diagram.output.flat(), ...others(factors)], output }, x, ...others(bases).map(conjugated));
}

/** The higher-order SVD, then orthogonal iteration: each basis in turn, from the tensor projected on the others. */
async function fitBases(
  x: Tensor,
  diagram: Diagram,
  axes: readonly number[],
  options: DecomposeOptions,
): Promise<TargetFactors> {
  const { tolerance, ratio, maxIterations: iterations = MAX_SWEEPS } = options;
  const requested = requestedRanks('tucker', diagram, options);
  const budget = ratio === undefined ? undefined : budgetFor('tucker', diagram, x.shape, ratio);
  const meter = new Meter(axes.length + iterations, options);

  const given = requested && usableRanks(diagram, requested);
  const starts = [];
  for (const [at, axis] of axes.entries()) {
    starts.push(basisAlong(x, axis, given?.[at]));
    await meter.step();
  }
  const spectra = starts.map(({ spectrum }) => spectrum);
  const estimates = (): number[] => spectra.map((spectrum) => Math.max(1, rankAboveNoise(spectrum)));
  const chosen =
    given ?? (options.rank === 'evbmf' ? estimates() : greedyRanks(diagram, spectra, { tolerance, budget }));
  const ranks = usableRanks(diagram, chosen);
  const bases = starts.map(({ basis }, at) => leadingColumns(basis, chosen[at]));
  const refit = (at: number): void => {
    bases[at] = basisAlong(projected(x, diagram, bases, at), axes[at], ranks[at]).basis;
  };
  // Dropping the columns that the core cannot use would lose something. Choosing fewer afresh does not.
  for (const at of axes.keys()) if (ranks[at] < chosen[at]) refit(at);

  let core = projected(x, diagram, bases);
  const sweep = (): number => {
    for (const at of axes.keys()) refit(at);
    core = projected(x, diagram, bases);
    return Math.sqrt(Math.max(0, 1 - normOf(core) ** 2));
  };
  const { converged, history } = await iterate(sweep, { iterations, meter });
  await meter.finish();
  return { factors: [core, ...bases], carrier: 0, converged, history };
}

/**
 * Approximates a tensor by a smaller core, times a matrix along each axis.
 *
 * This is the Tucker format, `X[i, j, k] = sum G[p, q, r] A[i, p] B[j, q] C[k, r]`. The factors are the core G, then a
 * matrix with orthonormal columns for each of the chosen axes. It starts from the higher-order SVD, which is all that
 * `maxIterations: 0` does, and refines by orthogonal iteration, 50 times at most by default (De Lathauwer, De Moor and
 * Vandewalle, 2000).
 *
 * @param tensor What to approximate.
 * @param options One of `rank`, `tolerance` and `ratio`, which sets the size of the factors. `axis` lists the axes that
 *   get a matrix.
 * @example
 * const kernel = await tucker(randomNormal([3, 3, 16, 32]), { rank: 8, axis: [2, 3] });
 * kernel.factors.map(({ shape }) => shape); // => [[3, 3, 8, 8], [16, 8], [32, 8]]
 */
export async function tucker(tensor: DecomposeInput, options: TuckerOptions): Promise<Factorized> {
  if (namesBackend(options)) return onBackend(options, (rest) => tucker(tensor, rest));
  checkDecomposeOptions('tucker', options, ['axis', ...CONSTRAINT_OPTIONS]);
  const target = targetOf('tucker', tensor, 2, options.mask);
  const axes = axesOf('tucker', options.axis, target.shape);
  if (axes.length === 0) refuse('tucker', 'axis', 'one axis or more', options.axis);
  const diagram = diagramFor(target.shape, axes);
  return fitDirectly(target, diagram, (x, rule) => fitBases(x, diagram, axes, rule), options);
}
