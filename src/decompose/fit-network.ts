import { EinloomError } from '../base/errors.js';
import { checkShape, elementCount, type Tensor } from '../base/tensor.js';
import type { Expression } from '../ir/notation/einsum.js';
import { formatShape, sameShape } from '../ir/size.js';
import { isList, refuse } from '../ops/arguments.js';
import { mul } from '../ops/elementwise.js';
import { namesBackend, onBackend } from '../runtime/eager.js';
import { type Diagram, maxTerms, shapesOf, sizesOf, unfolded, volume } from './diagram.js';
import { ranksAboveNoise } from './evbmf.js';
import { Factorized, type FitSummary } from './factorized.js';
import { GaussNewton } from './gauss-newton.js';
import { type Attempt, bestOfStarts, fitByRule, iterate, randomSource, STARTS } from './iteration.js';
import { networkDiagram } from './network-diagram.js';
import { checkDecomposeOptions, checkFitOptions, type DecomposeOptions, Meter, RANK_RULES } from './options.js';
import { lastPassing, uniform } from './ranks.js';
import { spectrumOf } from './spectrum.js';
import { checkReal, type DecomposeInput, type FitTarget, measured, normOf, restored, targetOf } from './target.js';

/** The options of `fitNetwork`. */
export interface FitNetworkOptions extends DecomposeOptions {
  /** The sizes of indices that the tensor leaves open: the members of a group, or bonds whose rank is fixed. */
  sizes?: Record<string, number>;
  /** The shape of each factor, in place of `rank`, `tolerance` and `ratio`. It allows any index expression. */
  shapes?: readonly (readonly number[])[];
}

const MAX_STEPS = 100;

type FactorShapes = readonly (readonly number[])[];
type IndexSizes = Factorized['sizes'];

interface NetworkProblem {
  readonly expression: Expression;
  readonly target: FitTarget;
  readonly options: FitNetworkOptions;
  readonly iterations: number;
}

interface NetworkAttempt extends Attempt {
  readonly sizes: IndexSizes;
}

/** Factors of equal norm, whose tensor is as large as the target. */
function start({ expression, target }: NetworkProblem, factors: readonly Tensor[], sizes: IndexSizes): Factorized {
  const network = new Factorized(expression, factors, { sizes });
  if (!sameShape(network.shape, target.x.shape)) {
    const shapes = `${formatShape(network.shape)}, but the tensor has shape ${formatShape(target.x.shape)}`;
    throw new EinloomError('shape', `The result of the expression has shape ${shapes}.`);
  }
  const scale = (normOf(network.toTensor()) || 1) ** (-1 / factors.length);
  return network.withFactors(factors.map((factor) => mul(factor, scale)));
}

async function fitShapes(
  problem: NetworkProblem,
  shapes: FactorShapes,
  sizes: IndexSizes,
  meter: Meter,
): Promise<NetworkAttempt> {
  const { target, iterations, options } = problem;
  const random = randomSource(options.seed);
  const best = await bestOfStarts(options.tolerance, async () => {
    const factors = shapes.map((shape) => random(shape, (elementCount(shape) || 1) ** -0.5));
    const solver = new GaussNewton(target.x, start(problem, factors, sizes));
    if (target.scale === 0) return { factors, error: 0, converged: true, history: [] };
    const outcome = await iterate(() => solver.step(), { iterations, meter, goal: options.tolerance });
    return { ...outcome, factors: solver.network.factors };
  });
  return { ...best, sizes };
}

/** The least common rank at which each factor's bonds can carry the rank of the unfolding along its own indices. */
function evbmfRank(x: Tensor, diagram: Diagram, maxRank: number): number {
  const outer = diagram.output.flat();
  const cuts = diagram.inputs.flatMap((labels, factor) => {
    const rows = outer.filter((label) => labels.includes(label));
    const isProperCut = rows.length > 0 && rows.length < outer.length;
    return isProperCut ? [{ factor, rows }] : [];
  });
  const needed = ranksAboveNoise(cuts.map(({ rows }) => spectrumOf(unfolded(x, diagram, rows))));
  const isShort = (rank: number): boolean => {
    const counts = shapesOf(diagram, uniform(diagram, rank)).map(elementCount);
    return cuts.some(({ factor, rows }, at) => counts[factor] < needed[at] * volume(diagram, rows));
  };
  return lastPassing(Math.min(maxRank, Math.max(1, ...needed)), (rank) => isShort(rank - 1));
}

function finished(
  { expression, target }: NetworkProblem,
  attempt: NetworkAttempt,
  summary: FitSummary = {},
): Factorized {
  const unmeasured = new Factorized(expression, restored(target, attempt), { sizes: attempt.sizes });
  return measured(target, unmeasured, { ...summary, converged: attempt.converged, history: attempt.history });
}

async function fitFixed(problem: NetworkProblem, shapes: FactorShapes, sizes: IndexSizes): Promise<Factorized> {
  const rule = RANK_RULES.find((name) => problem.options[name] !== undefined);
  if (rule) throw new EinloomError('argument', `fitNetwork has no rank to choose here. Leave \`${rule}\` out.`);
  const meter = new Meter(STARTS * problem.iterations, problem.options);
  const attempt = await fitShapes(problem, shapes, sizes, meter);
  await meter.finish();
  return finished(problem, attempt);
}

async function fitLabels(problem: NetworkProblem): Promise<Factorized> {
  const { expression, target, options } = problem;
  const diagram = networkDiagram(expression, target.x.shape, options.sizes ?? {});
  const { groups, bonds, inputs } = diagram;
  // The shapes show the sizes of all indices but those inside a group, and those that only the result has.
  const shown = new Set(groups.flat().flatMap((labels) => (labels.length === 1 ? labels : [])));
  const layout = (ranks: readonly number[]): [FactorShapes, IndexSizes] => {
    const sizes = new Map([...diagram.sizes, ...bonds.map((bond, at) => [bond, ranks[at]] as const)]);
    const shapes = groups.map((term) => term.map((labels) => volume({ ...diagram, sizes }, labels)));
    const hidden = [...sizes].filter(([label]) => !shown.has(label));
    return [shapes, hidden.length > 0 ? Object.fromEntries(hidden) : undefined];
  };
  if (bonds.length === 0) return fitFixed(problem, ...layout([]));
  checkDecomposeOptions('fitNetwork', options, ['sizes', 'shapes']);
  const outer = diagram.output.flat().filter((label) => inputs.some((labels) => labels.includes(label)));
  const maxRank = maxTerms(sizesOf(diagram, outer));
  const format = {
    diagram,
    shape: target.x.shape,
    maxRank,
    steps: STARTS * problem.iterations,
    evbmfRank: () => evbmfRank(target.x, diagram, maxRank),
    fit: async (ranks: number[], meter: Meter) => ({ ...(await fitShapes(problem, ...layout(ranks), meter)), ranks }),
  };
  const { attempt, meter, requested } = await fitByRule('fitNetwork', format, options);
  await meter.finish();
  const { ranks } = attempt;
  return finished(problem, attempt, {
    ranks,
    loweredFrom: requested?.some((rank, at) => rank > ranks[at]) ? requested : undefined,
  });
}

/**
 * Fits the factors of any tensor network to a tensor: those that minimize `|X - einsum(expression, ...factors)|`.
 *
 * The ranks are the sizes of the summed indices that `sizes` leaves open, in order of appearance. It keeps the best of
 * 3 random starts, each of 100 damped Gauss-Newton steps at most by default (Levenberg, 1944; Marquardt, 1963), and may
 * end in a local minimum.
 *
 * @param expression The network, as for `einsum`, with an operand for each factor.
 * @param tensor What to approximate.
 * @param options One of `rank`, `tolerance` and `ratio`; or `shapes`, which allows any index expression.
 * @example
 * const chain = await fitNetwork('ia,jab,kb->ijk', randomNormal([4, 5, 6]), { rank: [2, 3] });
 * chain.factors.map(({ shape }) => shape); // => [[4, 2], [5, 2, 3], [6, 3]]
 */
export async function fitNetwork(
  expression: Expression,
  tensor: DecomposeInput,
  options: FitNetworkOptions = {},
): Promise<Factorized> {
  if (namesBackend(options)) return onBackend(options, (rest) => fitNetwork(expression, tensor, rest));
  checkFitOptions('fitNetwork', options, ['sizes', 'shapes']);
  const { shapes, sizes, maxIterations: iterations = MAX_STEPS } = options;
  const problem = { expression, target: targetOf('fitNetwork', tensor, 0), options, iterations };
  checkReal('The tensor given to fitNetwork', problem.target.x);
  if (shapes === undefined) return fitLabels(problem);
  if (!isList(shapes)) refuse('fitNetwork', 'shapes', 'a list with the shape of each factor', shapes);
  for (const [at, shape] of shapes.entries()) checkShape(shape, `Factor ${at}`);
  return fitFixed(problem, shapes, sizes);
}
