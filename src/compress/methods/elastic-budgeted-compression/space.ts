/**
 * The space that budgets choose from: what each layer can be given, and what that costs.
 *
 * A *setting* is a level of rank and a number of bits. A *group* is a set of layers that take one setting between
 * them, such as the four projections of an attention layer. A *profile* gives each group one of its settings:
 *   groups [conv1] and [query, key, value, output], each with 9 levels x 3 widths
 *   the choice [4, 26] gives conv1 its fifth setting (level 1, 6 bits), and the projections their last
 */

import { checkCount } from '../../../base/options.js';
import { elementCount } from '../../../base/tensor.js';
import { sumOf } from '../../../base/totals.js';
import { type Diagram, shapesOf, usableRanks } from '../../../decompose/diagram.js';
import type { Program } from '../../../ir/program.js';
import { positionsAt } from '../../../nn/inference.js';
import type { Layer } from '../../../nn/layer.js';
import { layerNamed, type Model } from '../../../nn/model.js';
import { refuse } from '../../../ops/arguments.js';
import { layerFootprint, modelFootprint } from '../../steps/report.js';
import { CORE, diagramOf, type ElasticFormat, fullRanks } from './formats.js';
import { CALLER, type ElasticCompressionOptions } from './options.js';
import { type FactorQuantizer, MAX_BITS, MIN_BITS, type Quantization, quantizersOf, storedBytes } from './quantizer.js';

/** `level` counts the steps of rank from the least. */
export interface GroupSetting {
  readonly level: number;
  readonly bits: number;
}

/** Layers that take one setting between them. The first setting is the least and the last the greatest. */
export interface LayerGroup {
  /** Each layer, with its ranks at every level. */
  readonly layers: readonly { name: string; format: ElasticFormat; ranks: readonly (readonly number[])[] }[];
  readonly settings: readonly GroupSetting[];
}

/** The plain data from which a `ProfileSpace` is made. */
export interface SpaceDesign extends Quantization {
  readonly groups: readonly LayerGroup[];
}

/** A profile, as the position of its setting in each group. */
export type ProfileChoice = readonly number[];

export interface LayerCost {
  readonly bytes: number;
  readonly multiplyAdds: number;
}

export interface ElasticLayer extends Layer, Pick<LayerGroup, 'settings'> {
  readonly group: number;
  readonly diagram: Diagram;
  /** Its ranks at each level. */
  readonly ranks: readonly (readonly number[])[];
  /** The `bits` of its settings, each once. */
  readonly widths: readonly number[];
  /** One for each factor, unless that stays in floats. */
  readonly quantizers: readonly (FactorQuantizer | undefined)[];
  /** The cost of each setting. */
  readonly costs: readonly LayerCost[];
}

/** The ranks of the levels, as shares of the greatest. */
const RANK_SHARES = [1 / 32, 1 / 16, 1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1];
const PROJECTIONS = ['query', 'key', 'value', 'output'];

/** The projections of an attention layer are one group, and every other layer is its own. */
function tiedLayers({ layers: all }: Model, layers: readonly Layer[]): Layer[][] {
  const leaderOf = ({ name }: Layer): string => {
    const family = PROJECTIONS.map((part) => name.replace(/[^.]*$/, part));
    return family.includes(name) && family.every((part) => all.some((other) => other.name === part)) ? family[0] : name;
  };
  return [...new Set(layers.map(leaderOf))].map((leader) => layers.filter((layer) => leaderOf(layer) === leader));
}

/** `ranks` has the greatest rank at each level. */
function settingsOf(ranks: readonly number[], { bits = [4, 6, 8] }: ElasticCompressionOptions): GroupSetting[] {
  const settings = ranks.flatMap((rank, level) => {
    const widths = [...new Set([typeof bits === 'function' ? bits(rank) : bits].flat())];
    for (const width of widths.length > 0 ? widths : [null]) checkCount(width ?? null, MIN_BITS, 'bits', MAX_BITS);
    return widths.toSorted((a, b) => a - b).map((width) => ({ level, bits: width }));
  });
  if (typeof bits === 'function' && settings.some((setting, at) => setting.bits < settings[at - 1]?.bits))
    refuse(CALLER, 'bits', 'a function that never falls as the rank rises', bits);
  return settings;
}

function layerGroupOf(members: readonly Layer[], options: ElasticCompressionOptions): LayerGroup {
  const { format: wanted = 'tucker', maxRankShare = 1, rankMultiple = 8 } = options;
  const layers = members.map((layer) => {
    const format: ElasticFormat = elementCount(layer.window) > 1 ? wanted : 'lowRank';
    const diagram = diagramOf(layer, format);
    const most = fullRanks(layer, diagram);
    const padded = (share: number): number[] =>
      most.map((rank) => Math.min(rank, rankMultiple * Math.ceil((share * maxRankShare * rank) / rankMultiple)));
    return { name: layer.name, format, ranks: RANK_SHARES.map((share) => usableRanks(diagram, padded(share))) };
  });
  const steps = RANK_SHARES.map((_, at) => layers.flatMap(({ ranks }) => ranks[at]));
  const isNew = (_: unknown, at: number): boolean => String(steps[at]) !== String(steps[at - 1]);
  return {
    layers: layers.map((layer) => ({ ...layer, ranks: layer.ranks.filter(isNew) })),
    settings: settingsOf(
      steps.filter(isNew).map((ranks) => Math.max(...ranks)),
      options,
    ),
  };
}

export function designOf(model: Model, layers: readonly Layer[], options: ElasticCompressionOptions): SpaceDesign {
  const { perChannel = true, extraOuterBit = false } = options;
  return {
    groups: tiedLayers(model, layers).map((members) => layerGroupOf(members, options)),
    perChannel,
    extraOuterBit,
  };
}

function elasticLayer(model: Model, program: Program, design: SpaceDesign, group: number, at: number): ElasticLayer {
  const { layers, settings } = design.groups[group];
  const { name, format, ranks } = layers[at];
  const layer = layerNamed(model, name);
  const diagram = diagramOf(layer, format);
  const widths = [...new Set(settings.map(({ bits }) => bits))];
  const quantizers = quantizersOf(layer, widths, design);
  const [before, after] = (['input', 'product'] as const).map((point) => positionsAt(program, layer, point));
  const costs = settings.map(({ level, bits }) => {
    const shapes = shapesOf(diagram, ranks[level]);
    return {
      bytes: sumOf(shapes.map((shape, k) => storedBytes(shape, quantizers[k], widths.indexOf(bits)))),
      // From factor to factor. The planner may find an order with fewer.
      multiplyAdds: sumOf(shapes.map((shape, k) => elementCount(shape) * (k < CORE ? before : after))),
    };
  });
  return { ...layer, group, settings, diagram, ranks, widths, quantizers, costs };
}

/** Whether `b` has at least the ranks and the bits of `a`. */
export const isWithin = (a: GroupSetting, b: GroupSetting): boolean => a.level <= b.level && a.bits <= b.bits;

/** All the profiles of a model whose layers are factorized as a design says. */
export class ProfileSpace {
  readonly groups: readonly LayerGroup[];
  readonly layers: readonly ElasticLayer[];
  readonly least: ProfileChoice;
  readonly greatest: ProfileChoice;
  /** What no choice changes. */
  readonly fixed: LayerCost;

  constructor(
    model: Model,
    readonly design: SpaceDesign,
  ) {
    const { program } = model.inference({ outputs: model.activations, batchSize: 1, rebuildWeights: false });
    this.groups = design.groups;
    this.layers = this.groups.flatMap(({ layers }, group) =>
      layers.map((_, at) => elasticLayer(model, program, design, group, at)),
    );
    this.least = this.groups.map(() => 0);
    this.greatest = this.groups.map(({ settings }) => settings.length - 1);
    const whole = modelFootprint(model);
    const parts = this.layers.map(({ name }) => layerFootprint(model, name));
    const rest = (key: keyof LayerCost): number => Math.max(0, whole[key] - sumOf(parts.map((part) => part[key])));
    this.fixed = { bytes: rest('bytes'), multiplyAdds: rest('multiplyAdds') };
  }

  /** For each setting of each group, the sum over the group's layers. */
  table(term: (layer: ElasticLayer, setting: number, at: number) => number): number[][] {
    return this.groups.map(({ settings }, group) =>
      settings.map((_, setting) =>
        sumOf(this.layers.map((layer, at) => (layer.group === group ? term(layer, setting, at) : 0))),
      ),
    );
  }

  cost(choice: ProfileChoice, key: keyof LayerCost): number {
    return this.fixed[key] + sumOf(this.layers.map(({ costs, group }) => costs[choice[group]][key]));
  }
}
