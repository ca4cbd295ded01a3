/** Where the weights are kept decides what a choice costs. An ONNX file has a medium of its own, in `onnx/drafts.ts`. */

import { BYTES } from '../../../base/dtype.js';
import { elementCount } from '../../../base/tensor.js';
import { sumOf } from '../../../base/totals.js';
import { type Labels, without } from '../../../decompose/diagram.js';
import type { SearchedWeight } from '../../../decompose/regrouping/form.js';
import type { Layer } from '../../../nn/layer.js';
import type { Model } from '../../../nn/model.js';
import { networkOf, type RankedDiagram, sizeOf } from '../../../onnx/export/source/stages.js';
import { type Footprint, layerFootprint, modelFootprint } from '../../steps/report.js';
import { type Choice, draftsOf } from './precision.js';

/** One layer, as the search sees it. */
export interface PricedWeight extends SearchedWeight {
  readonly layer: Layer;
  /** It need only be near: the total is measured. */
  bytesOf(choice: Choice): number;
  multiplyAddsOf(choice: Choice): number;
}

export interface Medium {
  readonly weights: readonly PricedWeight[];
  readonly before: Footprint;
  /** The exact size of the whole, with a choice for each weight. */
  measure(choices: readonly Choice[]): number;
  /** For a refusal: what else takes room. */
  readonly obstacles: readonly string[];
}

export const UNCHANGED: Choice = { ranks: [], bits: 32 };

export const isUnchanged = ({ form, bits }: Choice): boolean => !form && bits === 32;

export function searchedWeightOf(model: Model, layer: Layer): Omit<SearchedWeight, 'hints' | 'floatBits'> {
  return { tensor: model.weight(layer.name), inputAxis: layer.window.length, outputAxis: layer.window.length + 1 };
}

/** For one position, with the factors applied one after another in the best order. `held` are the activations' labels. */
function stagedWork(network: RankedDiagram, held: Labels, factors: readonly Labels[]): number {
  const outputs = network.diagram.output[network.diagram.output.length - 1];
  const works = factors.map((factor, at) => {
    const rest = factors.toSpliced(at, 1);
    const all = [...held, ...without(factor, held)];
    const kept = all.filter((label) => outputs.includes(label) || rest.some((other) => other.includes(label)));
    return sizeOf(network, all) + stagedWork(network, kept, rest);
  });
  return works.length > 0 ? Math.min(...works) : 0;
}

function pricedInModel(model: Model, layer: Layer): PricedWeight {
  const weight = { ...searchedWeightOf(model, layer), hints: [], floatBits: 32 };
  const before = layerFootprint(model, layer.name);
  const size = elementCount(layer.shape);
  return {
    ...weight,
    layer,
    bytesOf(choice) {
      const each = draftsOf(weight, choice).map(
        ({ dtype, numbers, scale }) =>
          Math.ceil(BYTES[dtype ?? 'f32'] * elementCount(numbers.shape)) +
          (scale ? BYTES.f32 * elementCount(scale.shape) : 0),
      );
      return isUnchanged(choice) ? before.bytes : sumOf(each);
    },
    multiplyAddsOf({ form, ranks }) {
      const work = form ? stagedWork(networkOf(form, ranks), form.output[weight.inputAxis], form.inputs) : size;
      return (before.multiplyAdds * Math.min(work, size)) / size;
    },
  };
}

/** The parameters of a model in memory. */
export function modelMedium(model: Model, layers: readonly Layer[], obstacles: readonly string[]): Medium {
  const weights = layers.map((layer) => pricedInModel(model, layer));
  const before = modelFootprint(model);
  const growth = (choice: Choice, at: number): number => weights[at].bytesOf(choice) - weights[at].bytesOf(UNCHANGED);
  return { weights, before, obstacles, measure: (choices) => before.bytes + sumOf(choices.map(growth)) };
}
