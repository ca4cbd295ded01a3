/**
 * How every method meets a `ratio`. Each layer offers sizes, at the cost of the squared error that they would give the
 * model's outputs (`sensitivity.ts`), and `allocate.ts` takes one offer from each.
 *
 * What a size costs is read off the singular values of the whitened weight. That is exact for two thin layers which
 * are fitted to the data, and a stand-in for the formats whose error only a long fit would tell.
 */

import { elementCount, type Tensor } from '../../base/tensor.js';
import { sumOf } from '../../base/totals.js';
import { type Diagram, parametersOf, usableRanks } from '../../decompose/diagram.js';
import { uniform } from '../../decompose/ranks.js';
import { childrenOf } from '../../ir/node.js';
import { postOrder } from '../../ir/program.js';
import type { Data } from '../../nn/batches.js';
import { weightModes } from '../../nn/families/tensorial/networks.js';
import type { Layer } from '../../nn/layer.js';
import type { Model } from '../../nn/model.js';
import { pointsOf } from '../../nn/model.js';
import type { PassOptions } from '../../nn/statistics.js';
import { mul } from '../../ops/elementwise.js';
import { allocate, frontier, type Tradeoff } from './allocate.js';
import { checkReachable } from './checks.js';
import { type LowRankScheme, MatrixView, SCHEMES } from './matrix-view.js';
import { parameterCount, parametersBeside } from './report.js';
import { energyOf, measureMetrics } from './sensitivity.js';
import { hasSignals } from './signals.js';

/** Maps a change of a weight to a tensor whose squared norm is the squared relative error of the model's outputs. */
export type Whitening = (change: Tensor) => Tensor;

export type BudgetOptions = PassOptions & { seed?: number };

/** Without `ranks` the weight stays whole. */
export interface RankOffer extends Tradeoff {
  readonly ranks?: readonly number[];
}

/** The reason that a report gives for such a layer. */
export const LEFT_WHOLE = 'the ratio is met at less cost in other layers';

/**
 * In training, later layers make up for about two thirds of a layer's squared error. What the last one cannot express
 * stays lost.
 */
const LAST_LAYER_WEIGHT = 3;

/** One for each layer. Where no data or no gradient tells more, the weight's own relative error counts. */
export async function whiteningsOf(
  model: Model,
  data: Data | undefined,
  layers: readonly Layer[],
  options: BudgetOptions,
): Promise<Whitening[]> {
  const wanted = layers.map((layer) => ({ layer, modes: weightModes(layer) }));
  const metrics = data && hasSignals(model) ? await measureMetrics(model, data, wanted, options) : [];
  return layers.map(({ name }, at) => {
    const metric = metrics[at];
    const scale = metric?.scale ?? 1 / (energyOf(model.weight(name)) || 1);
    return (change) => mul(metric?.whitened(change) ?? change, Math.sqrt(scale));
  });
}

/** The same for a method that goes on to train, in which the errors of the layers that no other follows count more. */
export async function trainingWhiteningsOf(
  model: Model,
  data: Data,
  layers: readonly Layer[],
  options: BudgetOptions,
): Promise<Whitening[]> {
  const inputs = model.layers.flatMap((layer) => pointsOf(model, layer, 'input'));
  const followed = new Set(postOrder(inputs, childrenOf));
  return (await whiteningsOf(model, data, layers, options)).map((whitened, at) => {
    const isLast = !pointsOf(model, layers[at], 'product').every((node) => followed.has(node));
    return isLast ? (change) => mul(whitened(change), Math.sqrt(LAST_LAYER_WEIGHT)) : whitened;
  });
}

/**
 * The cost of losing a share of what a layer of this whitened energy passes on. It starts as that much energy, but
 * grows without limit, or a large layer would be given up though all that the model knows goes through it.
 */
export const costOfLosing = (share: number, energy: number): number =>
  -energy * Math.log1p(-Math.min(share, 1 - Number.EPSILON));

/** For each count of leading terms, from 0, the share of all the energy that they leave out. */
export function sharesLeft(energies: readonly number[]): number[] {
  const tails = [0];
  for (const energy of energies.toReversed()) tails.push(tails[tails.length - 1] + energy);
  return tails.toReversed().map((tail) => tail / (tails[energies.length] || 1));
}

/** The cost of so many parameters, in the best of these ways to split the weight in two. */
function costCurve(layer: Layer, whitened: Tensor, schemes: readonly LowRankScheme[]): (parameters: number) => number {
  const energy = energyOf(whitened);
  const curves = schemes.map((scheme) => {
    const view = new MatrixView(layer, whitened, scheme);
    const shares = sharesLeft(Array.from(view.singularValues().data, (value) => value ** 2));
    return (parameters: number): number => {
      const rank = parameters / (view.rows + view.columns);
      const below = Math.floor(rank);
      return shares[below] + (rank - below) * (shares[below + 1] - shares[below]);
    };
  });
  return (parameters) => costOfLosing(Math.min(...curves.map((curve) => curve(parameters))), energy);
}

/** A network at each common rank of its bonds that is smaller than the weight, and then the whole weight. */
export function rankOffers(layer: Layer, network: Diagram, whitened: Tensor, scheme?: LowRankScheme): RankOffer[] {
  const whole = elementCount(layer.shape);
  const schemes = scheme ? [scheme] : SCHEMES.slice(0, elementCount(layer.window) > 1 ? undefined : 1);
  const costOf = costCurve(layer, whitened, schemes);
  const offers: RankOffer[] = [];
  for (let rank = 1; ; rank++) {
    const ranks = usableRanks(network, uniform(network, rank));
    const size = parametersOf(network, ranks);
    if (size >= whole || !ranks.includes(rank)) return [...offers, { bytes: whole, cost: 0 }];
    offers.push({ ranks, bytes: size, cost: costOf(size) });
  }
}

/** One of each layer's offers, whose `bytes` are in the unit of the budget. */
export const shareOut = <T extends Tradeoff>(offers: readonly (readonly T[])[], budget: number): T[] =>
  allocate(offers.map(frontier), budget);

/** The size of a whole model, and of all in it but the weights that are to be replaced. */
export interface ModelSize {
  readonly whole: number;
  readonly rest: number;
}

export const parametersAround = (model: Model, replaced: readonly Layer[]): ModelSize => ({
  whole: parameterCount(model),
  rest: parametersBeside(model, replaced),
});

/** What a ratio leaves for the replaced weights. It is refused if that is below the sum of their `least` sizes. */
export function budgetOf(caller: string, ratio: number, { whole, rest }: ModelSize, least: readonly number[]): number {
  checkReachable(caller, ratio, whole / (rest + sumOf(least)));
  return whole / ratio - rest;
}

export const leastParameters = ({ shape }: Layer, network: Diagram): number =>
  Math.min(elementCount(shape), parametersOf(network, uniform(network, 1)));

/** The ranks of the layers' networks that leave the model `ratio` times fewer parameters, or none for a whole weight. */
export async function ranksWithin(
  caller: string,
  model: Model,
  data: Data,
  wanted: readonly { readonly layer: Layer; readonly network: Diagram }[],
  options: BudgetOptions & { ratio: number },
): Promise<RankOffer['ranks'][]> {
  const layers = wanted.map(({ layer }) => layer);
  const least = wanted.map(({ layer, network }) => leastParameters(layer, network));
  const budget = budgetOf(caller, options.ratio, parametersAround(model, layers), least);
  const whitenings = await trainingWhiteningsOf(model, data, layers, options);
  const offers = wanted.map(({ layer, network }, at) =>
    rankOffers(layer, network, whitenings[at](model.weight(layer.name))),
  );
  return shareOut(offers, budget).map(({ ranks }) => ranks);
}
