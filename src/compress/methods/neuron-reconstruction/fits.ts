/** Layers fitted to some of their inputs, and the models that they make. */

import type { Tensor } from '../../../base/tensor.js';
import { sumOf } from '../../../base/totals.js';
import type { Layer } from '../../../nn/layer.js';
import { layerNamed, type Model } from '../../../nn/model.js';
import type { Channels, Reads } from '../../../nn/narrowing/channels.js';
import { type Rewiring, rewire } from '../../../nn/narrowing/rewiring.js';
import { take } from '../../../nn/narrowing/sliced.js';
import { cast, sub } from '../../../ops/elementwise.js';
import { gather, scatterAdd } from '../../../ops/lookup.js';
import { matmul } from '../../../ops/products.js';
import { reshape } from '../../../ops/reshape.js';
import { tensor } from '../../../ops/tensor.js';
import type { Front, Narrowed } from '../../steps/narrowed.js';
import type { GroupChoice } from './choice.js';
import { leastSquares } from './design.js';
import { type Regression, rowsOf, type Subject } from './regression.js';

export interface LayerFit {
  readonly layer: Layer;
  /** The input channels that it reads, ascending. */
  readonly inputs: readonly number[];
  /** `[...window, those inputs, all outputs]`. */
  readonly weight: Tensor;
  /** What to add to the bias. */
  readonly shift?: Tensor;
}

export const channelsIn = ({ groups }: Subject, chosen: readonly number[]): number[] =>
  chosen.flatMap((group) => groups[group]).sort((a, b) => a - b);

export const readsOf = (fits: readonly LayerFit[]): Reads =>
  new Map(fits.map(({ layer, inputs }) => [layer.name, inputs]));

export function fitOf(subject: Subject, regression: Regression, { groups, shrunk }: GroupChoice): LayerFit {
  const { layer } = subject;
  const { means } = regression;
  const inputs = channelsIn(subject, groups);
  const rows = rowsOf(layer, inputs);
  const matrix = shrunk ? take(shrunk, rows) : leastSquares(regression.design, rows, regression.weight);
  const shift = means && sub(means.outputs, matmul(take(means.inputs, rows), matrix));
  return { layer, inputs, weight: cast(reshape(matrix, [...layer.window, -1, layer.outputs]), 'f32'), shift };
}

const positions = (values: readonly number[]): Tensor => tensor(values, { dtype: 'i32' });

/** The model with these fits and all its shapes: the inputs that a layer does not read have zeros for weights. */
export function withZeros(model: Model, fits: readonly LayerFit[]): Model {
  const rewirings = fits.map(({ layer, inputs, weight, shift }): [string, Rewiring] => [
    layer.name,
    { weight: scatterAdd(weight, positions(inputs), layer.inputs, { axis: layer.window.length }), shift },
  ]);
  return rewire(model, new Map(rewirings));
}

/** The narrower model. A layer gathers its inputs where more of them remain than it reads. */
export function narrowedBy(channels: Channels, fits: readonly LayerFit[]): Narrowed {
  const dropped = channels.unread(readsOf(fits));
  const rewirings = new Map<string, Rewiring>();
  const fronts = new Map<string, Front>();
  for (const { layer, inputs, weight, shift } of fits) {
    const given = channels.remaining(layer, 'input', dropped);
    const outputs = channels.remaining(layer, 'product', dropped);
    const places = new Map(given.map((channel, at) => [channel, at]));
    const ids = positions(inputs.map((channel) => places.get(channel) as number));
    const parameters = inputs.length < given.length ? inputs.length : 0;
    rewirings.set(layer.name, {
      weight: take(weight, outputs, -1),
      shift: shift && take(shift, outputs),
      front: (x, frozen) => (parameters > 0 ? gather(x, frozen('kept', ids), { axis: -1 }) : x),
    });
    fronts.set(layer.name, { format: parameters > 0 ? 'gathered' : 'narrowed', parameters, multiplyAdds: 0 });
  }
  return { model: rewire(channels.without(dropped), rewirings), dropped, fronts };
}

/** The number of parameters that `narrowedBy` would leave. */
export function sizeWith(channels: Channels, reads: Reads): number {
  const dropped = channels.unread(reads);
  const sizes = channels.sizesWithout(dropped);
  for (const [name, { length }] of reads) {
    const layer = layerNamed(channels.model, name);
    const [weight] = layer.parameters;
    const given = channels.remaining(layer, 'input', dropped).length;
    if (length < given) sizes.set(weight, ((sizes.get(weight) as number) / given + 1) * length);
  }
  return sumOf([...sizes.values()]);
}
