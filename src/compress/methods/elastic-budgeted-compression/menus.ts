/** What can be chosen for each layer, and what each choice costs. */

import { checkCount } from '../../../base/options.js';
import { elementCount } from '../../../base/tensor.js';
import { sumOf } from '../../../base/totals.js';
import { type Diagram, shapesOf, usableRanks } from '../../../decompose/diagram.js';
import type { Program } from '../../../ir/program.js';
import { hinted, product } from '../../../ir/size.js';
import { endNamed } from '../../../nn/graph.js';
import { activationNamesOf, type Layer } from '../../../nn/layer.js';
import { layerNamed, type Model } from '../../../nn/model.js';
import { refuse } from '../../../ops/arguments.js';
import { layerFootprint, modelFootprint } from '../../steps/report.js';
import { CORE, diagramOf, type Format, fullRanks } from './formats.js';
import { CALLER, type ElasticCompressionOptions } from './options.js';
import { type Quantizer, quantizersOf, storedBytes } from './quantizer.js';

/** One line of a menu. `level` counts the steps of rank from the least. */
export interface Entry {
  readonly level: number;
  readonly bits: number;
}

/** Layers that are given one entry between them. The first entry is the least and the last the greatest. */
export interface Menu {
  /** With the ranks of each at every level. */
  readonly layers: readonly { name: string; format: Format; ranks: readonly (readonly number[])[] }[];
  readonly entries: readonly Entry[];
}

/** Plain data, from which a `Space` follows. */
export interface Design {
  readonly menus: readonly Menu[];
  readonly perChannel: boolean;
  readonly extraOuterBit: boolean;
}

/** The position of an entry in each menu. */
export type Choice = readonly number[];

export interface Cost {
  readonly bytes: number;
  readonly multiplyAdds: number;
}

export interface ElasticLayer extends Layer, Pick<Menu, 'entries'> {
  readonly menu: number;
  readonly diagram: Diagram;
  /** At each level. */
  readonly ranks: readonly (readonly number[])[];
  /** The `bits` of its entries, each once. */
  readonly widths: readonly number[];
  /** For each factor that is quantized. */
  readonly quantizers: readonly (Quantizer | undefined)[];
  /** Of each entry. */
  readonly costs: readonly Cost[];
}

const RANK_SHARES = [1 / 32, 1 / 16, 1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1];
const PROJECTIONS = ['query', 'key', 'value', 'output'];

/** The projections of an attention layer are one group, and every other layer is its own. */
function groupsOf({ layers: all }: Model, layers: readonly Layer[]): Layer[][] {
  const leaderOf = ({ name }: Layer): string => {
    const family = PROJECTIONS.map((part) => name.replace(/[^.]*$/, part));
    return family.includes(name) && family.every((part) => all.some((other) => other.name === part)) ? family[0] : name;
  };
  return [...new Set(layers.map(leaderOf))].map((leader) => layers.filter((layer) => leaderOf(layer) === leader));
}

/** `ranks` has the greatest rank at each level. */
function entriesOf(ranks: readonly number[], { bits = [4, 6, 8] }: ElasticCompressionOptions): Entry[] {
  const entries = ranks.flatMap((rank, level) => {
    const widths = [...new Set([typeof bits === 'function' ? bits(rank) : bits].flat())];
    for (const width of widths.length > 0 ? widths : [null]) checkCount(width ?? null, 2, 'bits', 8);
    return widths.toSorted((a, b) => a - b).map((width) => ({ level, bits: width }));
  });
  if (typeof bits === 'function' && entries.some((entry, at) => entry.bits < entries[at - 1]?.bits))
    refuse(CALLER, 'bits', 'a function that never falls as the rank rises', bits);
  return entries;
}

function menuOf(group: readonly Layer[], options: ElasticCompressionOptions): Menu {
  const { format: wanted = 'tucker', maxRankShare = 1, rankMultiple = 8 } = options;
  const layers = group.map((layer) => {
    const format: Format = elementCount(layer.window) > 1 ? wanted : 'lowRank';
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
    entries: entriesOf(
      steps.filter(isNew).map((ranks) => Math.max(...ranks)),
      options,
    ),
  };
}

export function designOf(model: Model, layers: readonly Layer[], options: ElasticCompressionOptions): Design {
  const { perChannel = true, extraOuterBit = false } = options;
  return { menus: groupsOf(model, layers).map((group) => menuOf(group, options)), perChannel, extraOuterBit };
}

/** How many rows of features one example has at a layer's input and at its product, over all its uses. */
function positionsOf(program: Program, layer: Layer): number[] {
  return (['input', 'product'] as const).map((point) =>
    sumOf(
      activationNamesOf(layer, point).map((name) => hinted(product(endNamed(program, name).node.shape.slice(0, -1)))),
    ),
  );
}

function elasticLayer(model: Model, program: Program, design: Design, menu: number, at: number): ElasticLayer {
  const { layers, entries } = design.menus[menu];
  const { name, format, ranks } = layers[at];
  const layer = layerNamed(model, name);
  const [diagram, widths] = [diagramOf(layer, format), [...new Set(entries.map(({ bits }) => bits))]];
  const [quantizers, [before, after]] = [quantizersOf(layer, widths, design), positionsOf(program, layer)];
  const costs = entries.map(({ level, bits }) => {
    const shapes = shapesOf(diagram, ranks[level]);
    return {
      bytes: sumOf(shapes.map((shape, k) => storedBytes(shape, quantizers[k], widths.indexOf(bits)))),
      // From factor to factor. The planner may find an order with fewer.
      multiplyAdds: sumOf(shapes.map((shape, k) => elementCount(shape) * (k < CORE ? before : after))),
    };
  });
  return { ...layer, menu, entries, diagram, ranks, widths, quantizers, costs };
}

/** Whether `b` has at least the ranks and the bits of `a`. */
export const isWithin = (a: Entry, b: Entry): boolean => a.level <= b.level && a.bits <= b.bits;

/** All the profiles of a model whose layers are factorized as a design says. */
export class Space {
  readonly menus: readonly Menu[];
  readonly layers: readonly ElasticLayer[];
  readonly least: Choice;
  readonly greatest: Choice;
  /** What no choice changes. */
  readonly fixed: Cost;

  constructor(
    model: Model,
    readonly design: Design,
  ) {
    const { program } = model.inference({ outputs: model.activations, batchSize: 1, rebuildWeights: false });
    this.menus = design.menus;
    this.layers = this.menus.flatMap(({ layers }, menu) =>
      layers.map((_, at) => elasticLayer(model, program, design, menu, at)),
    );
    this.least = this.menus.map(() => 0);
    this.greatest = this.menus.map(({ entries }) => entries.length - 1);
    const [whole, parts] = [modelFootprint(model), this.layers.map(({ name }) => layerFootprint(model, name))];
    const rest = (key: keyof Cost): number => Math.max(0, whole[key] - sumOf(parts.map((part) => part[key])));
    this.fixed = { bytes: rest('bytes'), multiplyAdds: rest('multiplyAdds') };
  }

  /** For each entry of each menu, the sum over the menu's layers. */
  table(term: (layer: ElasticLayer, entry: number, at: number) => number): number[][] {
    return this.menus.map(({ entries }, menu) =>
      entries.map((_, entry) =>
        sumOf(this.layers.map((layer, at) => (layer.menu === menu ? term(layer, entry, at) : 0))),
      ),
    );
  }

  cost(choice: Choice, key: keyof Cost): number {
    return this.fixed[key] + sumOf(this.layers.map(({ costs, menu }) => costs[choice[menu]][key]));
  }
}
