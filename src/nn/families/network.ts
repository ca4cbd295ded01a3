/** What the weights that are one contraction of their factors share: ranks, first values and projection. */

import { EinloomError } from '../../base/errors.js';
import { checkOptions } from '../../base/options.js';
import {
  describeValue,
  elementCount,
  type ReadonlyStoredTensor,
  type ReadonlyTensor,
  type Tensor,
} from '../../base/tensor.js';
import { type Diagram, expressionOf, shapesOf, viewed } from '../../decompose/diagram.js';
import { Factorized } from '../../decompose/factorized.js';
import { checkDecomposeOptions, type DecomposeOptions } from '../../decompose/options.js';
import { budgetFor, commonRanks, requestedRanks } from '../../decompose/ranks.js';
import { balanced } from '../../decompose/target.js';
import { formatShape } from '../../ir/size.js';
import { refuse } from '../../ops/arguments.js';
import { conv } from '../../ops/conv.js';
import { matmul } from '../../ops/products.js';
import { randomNormal } from '../../ops/random.js';
import type { Traced } from '../../runtime/trace/traced.js';
import type { WeightInfo } from '../layer.js';
import type { Scope } from '../scope.js';
import type { Structure, Weight } from '../structure.js';

/** Give one of the two. */
export interface RankOptions {
  /** One number for all the bonds, or one for each. A projection lowers those that the shape cannot use. */
  rank?: number | readonly number[];
  /** How many times fewer parameters than the dense weight. It takes the highest common rank that fits. */
  ratio?: number;
}

/** A layer's weight as a diagram, with a parameter name for each factor. */
export interface WeightNetwork extends Diagram {
  readonly names: readonly string[];
}

/** Factors in a network's order, each with its elements in the order of its labels. */
export interface Fitted {
  readonly factors: readonly Tensor[];
  readonly ranks: readonly number[];
}

/** A family of weights, as a diagram and the decomposition that fits it. */
export interface Family {
  /** The function that users call. */
  readonly caller: string;
  readonly name: string;
  /** `who` names the family and the layer, for errors. */
  network(layer: WeightInfo, who: string): WeightNetwork;
  fit(weight: Tensor, network: WeightNetwork, ranks: readonly number[], options: DecomposeOptions): Promise<Fitted>;
}

/** From this many factors up, a contraction is not merged with the one that reads it. */
const MIN_UNMERGED_FACTORS = 10;

/** The weight of a layer, from factors that are declared already. */
export function weightOf(factorized: Factorized<Traced>): Weight {
  const whole = factorized.toTensor();
  const isCropped = typeof factorized.expression === 'string' && factorized.expression.includes(':');
  if (!isCropped && factorized.factors.length < MIN_UNMERGED_FACTORS) return { whole };
  // Only an op that is handed the factors themselves can plan these with its own operands.
  return { whole, multiply: (x) => matmul(x, factorized), convolve: (x, options) => conv(x, factorized, options) };
}

/** Parts that cover more than the layer's channels are cropped by the expression. */
const networkWeight = (network: WeightNetwork, factors: readonly Traced[], { shape }: WeightInfo): Weight =>
  weightOf(new Factorized(expressionOf(network, shape), factors));

/**
 * The weight that is this factorized tensor, whose factors become the parameters `factor0`, `factor1` and so on. It
 * brings its own values, so `restructure` keeps them with or without `project`.
 *
 * @param start A decomposition of the layer's weight, from `einloom/decompose`.
 * @example
 * const inputs = { x: [1, 64] };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 64 }) }), { inputs });
 * const weight = factorizedWeight(await lowRank(model.weight('fc'), { rank: 4 }));
 * (await restructure(model, { fc: weight })).count().parameters; // => 576
 */
export function factorizedWeight(start: Factorized<ReadonlyTensor | ReadonlyStoredTensor>): Structure {
  if (!(start instanceof Factorized)) {
    throw new EinloomError('argument', `factorizedWeight takes a Factorized, but was given ${describeValue(start)}.`);
  }
  const structure: Structure = {
    name: start.format,
    ranks: start.ranks,
    create: (scope) =>
      weightOf(start.withFactors(start.factors.map((factor, at) => scope.parameter(`factor${at}`, factor)))),
    project: () => structure,
  };
  return structure;
}

/** The structure that starts from a fit. Its factors are balanced, or they would train at very different speeds. */
export function fittedStructure(name: string, network: WeightNetwork, fit: Fitted): Structure {
  const shapes = shapesOf(network, fit.ranks);
  const factors = balanced(fit.factors).map((factor, at) => viewed(factor, shapes[at]));
  const declared = (scope: Scope): Traced[] => factors.map((factor, at) => scope.parameter(network.names[at], factor));
  return { name, ranks: fit.ranks, create: (scope, layer) => networkWeight(network, declared(scope), layer) };
}

export const describeUse = (caller: string, { name }: WeightInfo): string => `${caller} in '${name}'`;

/** Refuses the other kinds of layer. */
export function checkConvolution({ kind, shape }: WeightInfo, who: string): void {
  if (kind === 'conv') return;
  throw new EinloomError('shape', `${who} needs a convolution, but has the ${kind} weight ${formatShape(shape)}.`);
}

/** `extra` names the family's own options. */
export function checkRankOptions(caller: string, options: RankOptions, extra: readonly string[] = []): void {
  checkOptions(options, ['rank', 'ratio', ...extra], caller);
  if ((options.rank === undefined) === (options.ratio === undefined)) {
    throw new EinloomError('argument', `${caller} needs exactly one of \`rank\` and \`ratio\`.`);
  }
  if (typeof options.rank === 'string') refuse(caller, 'rank', 'a whole number or a list of them', options.rank);
  checkDecomposeOptions(caller, options, extra);
}

function ranksFor(who: string, network: WeightNetwork, shape: readonly number[], options: RankOptions): number[] {
  const requested = requestedRanks(who, network, options);
  if (requested) return requested;
  return commonRanks(network, budgetFor(who, network, shape, options.ratio as number));
}

/**
 * The standard deviation for the factors that gives the weight `std`. An entry of the weight is a sum of uncorrelated
 * products, one for each value of the bonds, of one element of each factor.
 */
export function factorSpread({ inputs }: Diagram, ranks: readonly number[], std: number): number {
  return (std ** 2 / elementCount(ranks)) ** (0.5 / inputs.length);
}

/** The structure of a family, at the ranks that the options ask for. */
export function networkStructure(family: Family, options: RankOptions): Structure {
  const networkAndRanks = (layer: WeightInfo): [WeightNetwork, number[]] => {
    const who = describeUse(family.caller, layer);
    const network = family.network(layer, who);
    return [network, ranksFor(who, network, layer.shape, options)];
  };
  return {
    name: family.name,
    create(scope, layer) {
      const [network, ranks] = networkAndRanks(layer);
      const std = factorSpread(network, ranks, layer.std);
      const factors = shapesOf(network, ranks).map((shape, at) =>
        scope.parameter(network.names[at], (seed) => randomNormal(shape, { seed, std })),
      );
      return networkWeight(network, factors, layer);
    },
    diagram: (layer) => networkAndRanks(layer)[0],
    check: (layer) => void networkAndRanks(layer),
    async project(weight, layer, projection) {
      const [network, ranks] = networkAndRanks(layer);
      return fittedStructure(family.name, network, await family.fit(weight, network, ranks, projection));
    },
  };
}
