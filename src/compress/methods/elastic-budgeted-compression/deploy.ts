/** From a checkpoint's contents and a choice to an ordinary model. */

import { elementCount, type Tensor } from '../../../base/tensor.js';
import { shapesOf } from '../../../decompose/diagram.js';
import { restructure } from '../../../nn/create.js';
import { factorizedWeight } from '../../../nn/families/network.js';
import type { Tensors } from '../../../nn/hook.js';
import type { Model } from '../../../nn/model.js';
import { add, sub } from '../../../ops/elementwise.js';
import { matmul } from '../../../ops/products.js';
import { reshape } from '../../../ops/reshape.js';
import { type Footprint, layerFootprint, modelFootprint, Report, relativeError } from '../../steps/report.js';
import type { SkippedLayer } from '../../steps/selection.js';
import { meanName, type Norms } from './drift.js';
import { factorized, factorNames } from './formats.js';
import type { LatencyModel } from './latency.js';
import { storedPart } from './quantizer.js';
import type { ElasticLayer, ProfileChoice, ProfileSpace } from './space.js';

/** What a checkpoint records, beside its tensors and its design. It is plain data. */
export interface CheckpointRecord {
  readonly norms: Norms;
  /** The outputs whose drift counts. */
  readonly watched: readonly string[];
  /** The size of the model that it was made from, and of each layer there. */
  readonly original: Footprint;
  readonly originalLayers: readonly Footprint[];
  readonly skipped: readonly SkippedLayer[];
  readonly latency?: LatencyModel;
}

/** All that a checkpoint is. */
export interface CheckpointContents extends CheckpointRecord {
  readonly model: Model;
  readonly space: ProfileSpace;
  /** The scales, the controller, and the mean inputs of the layers whose bias is corrected. */
  readonly tensors: Readonly<Tensors>;
}

export const biasName = ({ name }: Pick<ElasticLayer, 'name'>): string => `${name}.bias`;

export const centredLayers = ({ space, tensors }: CheckpointContents): ElasticLayer[] =>
  space.layers.filter((layer) => Object.hasOwn(tensors, meanName(layer)));

/** The ranks and bits that a choice gives a layer. */
export function ranksAndBitsOf(
  { settings, ranks, group }: ElasticLayer,
  choice: ProfileChoice,
): { ranks: number[]; bits: number } {
  const { level, bits } = settings[choice[group]];
  return { ranks: [...ranks[level]], bits };
}

export async function modelFor(contents: CheckpointContents, choice: ProfileChoice): Promise<Model> {
  const { model: full, space, tensors } = contents;
  const structures = space.layers.map((layer) => {
    const { ranks, bits } = ranksAndBitsOf(layer, choice);
    const { diagram, quantizers, widths } = layer;
    const factors = shapesOf(diagram, ranks).map((shape, at) => {
      const factor = full.parameters[factorNames(layer)[at]] as Tensor;
      const quantizer = quantizers[at];
      return storedPart(factor, shape, quantizer, tensors[quantizer?.name ?? ''], widths.indexOf(bits));
    });
    return [layer.name, factorizedWeight(factorized(diagram, factors))];
  });
  const model = await restructure(full, Object.fromEntries(structures), { project: false });
  const biases = centredLayers(contents).map((layer) => {
    const residual = sub(full.weight(layer.name), model.weight(layer.name));
    const shift = matmul(
      tensors[meanName(layer)],
      reshape(residual, [elementCount(layer.shape.slice(0, -1)), layer.outputs]),
    );
    return [biasName(layer), add(full.parameters[biasName(layer)], shift)];
  });
  return biases.length > 0 ? model.with({ parameters: Object.fromEntries(biases) }) : model;
}

/** The sizes before are the original's. The errors are from the full weights, since a checkpoint has no others. */
export function reportFor(
  { model: full, space, original, originalLayers, skipped }: CheckpointContents,
  choice: ProfileChoice,
  model: Model,
): Report {
  const layers = space.layers.map((layer, at) => ({
    name: layer.name,
    format: layer.diagram.format,
    ...ranksAndBitsOf(layer, choice),
    before: originalLayers[at],
    after: layerFootprint(model, layer.name),
    error: relativeError(full.weight(layer.name), model.weight(layer.name)),
  }));
  return new Report('elastic-budgeted-compression', layers, skipped, original, modelFootprint(model), 'weight');
}
