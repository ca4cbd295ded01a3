/**
 * Turns a ratio of files into settings, before any training. *Drafts* tell what a file will take: models that have the
 * structures of the result with arbitrary values, rounded and written as it will be.
 */

import { elementCount, type StoredTensor, type Tensor } from '../../base/tensor.js';
import { sumOf } from '../../base/totals.js';
import { bytesOf } from '../../decompose/factorized.js';
import { type Bits, rounded } from '../../decompose/rounding.js';
import { restructure } from '../../nn/create.js';
import { parametersWith, type SizedFamily, type Structures, settingsOf } from '../../nn/families/sized.js';
import { lowRankWeight, tuckerConvWeight } from '../../nn/families/tensorial.js';
import type { Layer } from '../../nn/layer.js';
import type { Model } from '../../nn/model.js';
import type { Parameter } from '../../nn/scope.js';
import { withStored } from '../../nn/stored.js';
import { denseWeight } from '../../nn/structure.js';
import type { ExportedModel } from '../../onnx/export/write.js';
import { onnxLength } from '../../onnx/file.js';
import { add } from '../../ops/elementwise.js';
import { randomNormal } from '../../ops/random.js';
import { precisionsOf } from '../methods/search/precision.js';
import type { Tradeoff } from '../steps/allocate.js';
import { rankOffers, shareOut, type Whitening } from '../steps/budget.js';
import { checkReachable } from '../steps/checks.js';
import { parameterCount } from '../steps/report.js';
import { usualObstacle } from '../steps/selection.js';
import { energyOf } from '../steps/sensitivity.js';
import { isMatrix } from '../steps/terms.js';
import type { Published } from './methods.js';
import type { WholeFile, Writing } from './whole.js';

/** A tensor has a scale for each channel if those have this many numbers, and otherwise one scale. */
const MIN_CHANNEL = 8;
/** A method's own ranks need other nodes and scales than its draft's, for which this share of the file is kept free. */
const MARGIN = 0.01;
/** The share of the file that the layers' own algorithms may add. */
const MAX_ALGORITHMS = 0.05;
/** Drafts that try to fill the budget, once one fits. */
const REFINEMENTS = 2;

/** The model with the weights of these layers in `bits`, as far as that makes them smaller. */
export async function withRoundedLayers(model: Model, names: readonly string[], bits: Bits): Promise<Model> {
  if (bits === 32) return model;
  const readers = model.layers.flatMap(({ parameters }) => parameters);
  const isPlain = ({ name, structure, parameters: [own] }: Layer): boolean =>
    names.includes(name) && structure === 'dense' && readers.indexOf(own) === readers.lastIndexOf(own);
  const plain = model.layers.filter(isPlain).map(({ name }) => [name, denseWeight()]);
  const upright = await restructure(model, Object.fromEntries(plain));
  const values = new Map<string, StoredTensor>();
  for (const name of upright.layers.flatMap((layer) => (names.includes(layer.name) ? layer.parameters : []))) {
    const tensor = upright.parameters[name];
    if (!isFloats(tensor)) continue;
    const block = tensor.shape.with(-1, 1);
    const choice = { ranks: [], bits, block: elementCount(block) >= MIN_CHANNEL ? block : undefined };
    const value = rounded(tensor, precisionsOf({ tensor, floatBits: 32 }, choice)[0]);
    if ('dtype' in value) values.set(name, value);
  }
  return withStored(upright, values);
}

const isFloats = (value: Parameter): value is Tensor =>
  !('dtype' in value || value.data instanceof Int32Array) && value.shape.length > 0;

/** Layers that take one setting together, from the largest. */
export interface Placement {
  readonly layers: readonly Layer[];
  readonly setting: number | readonly number[];
}

type Offer = Tradeoff & Partial<Placement>;

export const structuresOf = (family: SizedFamily, placements: readonly Placement[]): Structures =>
  Object.fromEntries(
    placements.flatMap(({ layers, setting }) =>
      layers.map(({ name }) => [name, family.at(setting as number, layers[0])]),
    ),
  );

export class Sizing {
  /** Bytes to keep free, once a file has turned out larger than its draft. */
  reserve = 0;

  constructor(
    private readonly file: WholeFile,
    private readonly goal: { method: string; ratio: number; bits: Bits; signal?: AbortSignal },
  ) {}

  /** The bytes that the file may have. */
  get limit(): number {
    return Math.floor(this.file.size / this.goal.ratio);
  }

  /** The `ratio` to ask a method for, and the way back from one of its own to one of files. */
  async ratioFor({ factors, rewires, ownBits }: Published) {
    const { ratio, bits } = this.goal;
    const outline = this.file.chosen.flatMap((layer) => {
      const family = factors && !isMatrix(layer) ? tuckerConvWeight : lowRankWeight;
      const sizes = [{ ratio: Math.max(1, (ratio * bits) / 32) }, { rank: 1 }];
      const own = usualObstacle(layer) ? undefined : sizes.find((each) => parametersWith(() => family(each), [layer]));
      return own ? [[layer.name, family(own)]] : [];
    });
    const draft = await this.draft(Object.fromEntries(outline), rewires && 'anew');
    const unit = ownBits ? 1 : bits / 8;
    const [whole, drafted] = [this.file.model, draft.model].map((model) =>
      ownBits ? sumOf(Object.values(model.parameters).map((value) => bytesOf(value))) : parameterCount(model),
    );
    const rest = draft.bytes - unit * drafted;
    const budget = Math.max(1, ((1 - MARGIN) * this.limit - this.reserve - rest) / unit);
    return {
      ratio: Math.max(1, whole / budget),
      ofFiles: (own: number): number => this.file.size / Math.ceil((rest + (unit * whole) / own) / (1 - MARGIN)),
    };
  }

  /** The settings of a family that fit at the least cost. `weigh` is called only if the ratio is within reach. */
  async placementsFor(family: SizedFamily, layers: readonly Layer[], weigh: () => Promise<Whitening[]>) {
    const plain = this.offersOf(family, layers);
    const all = shareOut(plain, 0);
    const { bytes, writing } = await this.writingFor(structuresOf(family, placed(all)));
    const measured = async (offers: readonly Offer[]): Promise<number> =>
      (await this.draft(structuresOf(family, placed(offers)), writing)).bytes;
    const wholes = plain.map((offers) => offers[offers.length - 1]);
    const rest = (await measured(wholes)) - bytesIn(wholes);
    const nodes = Math.max(0, bytes - rest - bytesIn(all)) / Math.max(1, placed(all).length);
    const withNodes = (offers: Offer[]) =>
      offers.map((own) => ({ ...own, bytes: own.bytes + (own.layers ? nodes : 0) }));
    const least = shareOut(plain.map(withNodes), 0);
    const leastBytes = placed(least).length < placed(all).length ? await measured(least) : bytes;
    checkReachable(this.goal.method, this.goal.ratio, this.file.size / Math.min(leastBytes, bytes));

    const offers = this.offersOf(family, layers, await weigh()).map(withNodes);
    let best = leastBytes < bytes ? least : all;
    let budget = this.limit - this.reserve - rest;
    for (let round = 0, fitted = 0; fitted < REFINEMENTS && budget >= bytesIn(least); round++) {
      const taken = shareOut(offers, budget);
      const spare = this.limit - this.reserve - (await measured(taken));
      if (spare >= 0) best = taken;
      if (spare >= 0 || fitted > 0) fitted++;
      budget = bytesIn(taken) + (spare < 0 ? spare * 2 ** round : spare);
    }
    return { placements: placed(best), writing };
  }

  /** The nodes of an algorithm such as an FFT can outweigh a small layer, whose weight is then better rebuilt. */
  private async writingFor(structures: Structures): Promise<{ bytes: number; writing?: Writing }> {
    const { bytes, replacements, model } = await this.draft(structures);
    if (replacements) return { bytes };
    const rebuilt = onnxLength(this.file.exported(model, 'rebuilt').proto);
    return bytes - rebuilt > MAX_ALGORITHMS * this.limit
      ? { bytes: rebuilt, writing: 'rebuilt' }
      : { bytes, writing: 'anew' };
  }

  /** For each layer, or for all that share factors. The whole weights come last. */
  private offersOf(family: SizedFamily, layers: readonly Layer[], whitenings?: readonly Whitening[]): Offer[][] {
    const width = this.goal.bits / 8;
    const sizeOf = (values: readonly Parameter[]): number =>
      sumOf(values.map((value) => (isFloats(value) ? width * value.data.length : bytesOf(value))));
    const whitened = (layer: Layer): Tensor => {
      const weight = this.file.model.weight(layer.name);
      return whitenings?.[layers.indexOf(layer)](weight) ?? weight;
    };
    return (family.sharing ? [layers] : layers.map((layer) => [layer])).map((own): Offer[] => {
      const network = family.at(1, own[0]).diagram?.(own[0]);
      if (network) {
        const offers = rankOffers(own[0], network, whitened(own[0]));
        return offers.map(({ ranks, bytes, cost }) => ({
          bytes: width * bytes,
          cost,
          ...(ranks && { layers: own, setting: ranks }),
        }));
      }
      const whole = width * sumOf(own.map(({ shape }) => elementCount(shape)));
      const energy = sumOf(own.map((layer) => energyOf(whitened(layer))));
      // These structures know nothing of a weight's singular vectors, so each parameter holds an equal share of it.
      const offers = settingsOf(family, own, sizeOf, whole).map(({ setting, size }) => {
        return { layers: own, setting, bytes: size, cost: energy * Math.log(whole / size) };
      });
      return [...offers, { bytes: whole, cost: 0 }];
    });
  }

  private async draft(
    structures: Structures,
    writing?: Writing,
  ): Promise<ExportedModel & { model: Model; bytes: number }> {
    const { bits, signal } = this.goal;
    const fresh = await restructure(this.file.model, structures, { project: false, signal });
    // Training leaves no values that a file could share or hold in fewer bits.
    const noisy = Object.entries(fresh.parameters).flatMap(([name, value], seed) =>
      fresh.frozen.includes(name) ? [] : [[name, add(value, randomNormal(value.shape, { seed }))]],
    );
    const names = this.file.chosen.map(({ name }) => name);
    const model = await withRoundedLayers(fresh.with({ parameters: Object.fromEntries(noisy) }), names, bits);
    const exported = this.file.exported(model, writing);
    return { ...exported, model, bytes: onnxLength(exported.proto) };
  }
}

const bytesIn = (offers: readonly Offer[]): number => sumOf(offers.map(({ bytes }) => bytes));
const placed = (offers: readonly Offer[]): Placement[] => offers.filter(({ layers }) => layers) as Placement[];
