/** A layer's weight as a sum of outer products, and the layers that methods which do so to a whole model spare. */
import { elementCount, type Tensor } from '../../base/tensor.js';
import type { WeightNetwork } from '../../nn/families/network.js';
import { cpNetwork, weightModes } from '../../nn/families/tensorial/networks.js';
import type { Layer } from '../../nn/layer.js';
import type { Model } from '../../nn/model.js';
import { type Obstacle, type Selection, type SelectionOptions, selectLayers, usualObstacle } from './selection.js';

/** A network with the name that reports give it. */
export interface NamedNetwork extends WeightNetwork {
  readonly title: string;
}

/** A dense layer or a 1 x 1 convolution. */
export const isMatrix = ({ window }: Pick<Layer, 'window'>): boolean => elementCount(window) === 1;

/** CP with the factors `input`, `window` and `output`. A matrix has only the first and the last. */
export function termsNetwork(layer: Layer): NamedNetwork {
  const modes = weightModes(layer);
  const { window, ins, outs } = modes;
  return isMatrix(layer)
    ? { ...cpNetwork(modes, { input: [...window, ...ins], output: outs }), title: 'low-rank' }
    : { ...cpNetwork(modes, { input: ins, window, output: outs }), title: 'CP' };
}

/** The parameters that hold a layer's factors, in the network's order. */
export const factorNames = ({ name }: Layer, { names }: WeightNetwork): string[] =>
  names.map((own) => `${name}.${own}`);

/** A factor with all its axes but the rank as rows. */
export function asColumns({ data, shape }: Tensor): Tensor {
  return { data, shape: [elementCount(shape.slice(0, -1)), shape[shape.length - 1]] };
}

/**
 * Unless `layers` is given, this spares the layers that have a structure already, the last layer, and those for which
 * one of `others` has a reason. Any rule but that on structures is passed over if it would leave nothing to treat.
 */
export function selectInner(
  caller: string,
  model: Model,
  options: SelectionOptions,
  others: readonly Obstacle[],
): Selection {
  let { chosen } = selectLayers(caller, model, options);
  const isLast: Obstacle = (layer) => (layer === model.layers.at(-1) ? 'it is the last layer' : undefined);
  const isStructured: Obstacle = ({ structure }) => (structure === 'dense' ? undefined : `it is ${structure} already`);
  const reasons = new Map<Layer, string>();
  for (const rule of options.layers === undefined ? [isLast, isStructured, ...others] : []) {
    const spared = chosen.filter((layer) => rule(layer) !== undefined);
    if (spared.length === chosen.length && rule !== isStructured) continue;
    for (const layer of spared) reasons.set(layer, `${rule(layer)}, and \`layers\` does not name it`);
    chosen = chosen.filter((layer) => !reasons.has(layer));
  }
  return selectLayers(caller, model, options, (layer) => usualObstacle(layer) ?? reasons.get(layer));
}
