/** A layer that works in the principal components of its input. */

import { elementCount, type Tensor } from '../../../base/tensor.js';
import { minus, type Size } from '../../../ir/size.js';
import type { Layer } from '../../../nn/layer.js';
import type { Rewiring } from '../../../nn/narrowing/rewiring.js';
import { einsum } from '../../../ops/einsum.js';
import { sub } from '../../../ops/elementwise.js';
import { pad } from '../../../ops/pad.js';
import { matmul } from '../../../ops/products.js';
import { reshape } from '../../../ops/reshape.js';
import { samePadding, slideOver, windowsFor } from '../../../ops/window.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import type { Projection } from './components.js';

/** The zeros that a convolution reads before and after each spatial axis of `x`. */
function paddingOf({ window, options }: Layer, x: Traced): [Size, Size][] {
  const windows = window.length > 0 ? windowsFor('conv', window, options) : [];
  return windows.map((each, at) => {
    if (each.padding !== 'same') return [each.padding[0], each.padding[1]];
    const { indexMap, size } = slideOver('conv', x.node, each, at);
    const before = minus(0, indexMap.offset);
    return [before, minus(samePadding(each, size), before)];
  });
}

/** The frozen step before the layer. It does the padding too, since a border of zeros has components like any input. */
export function projecting(layer: Layer, components: Projection): Pick<Rewiring, 'front' | 'options'> {
  const { padding: _, ...options } = layer.options;
  return {
    options,
    front(x, frozen) {
      const mean = frozen('mean', components.mean);
      const basis = frozen('basis', components.basis);
      const padding = paddingOf(layer, x);
      if (padding.flat().every((width) => width === 0)) return matmul(sub(x, mean), basis);
      return sub(pad(matmul(x, basis), padding, { axis: padding.map((_, at) => at + 1) }), matmul(mean, basis));
    },
  };
}

/** The weight in the components, and what the mean adds to the bias. */
export function projected(layer: Layer, components: Projection, weight: Tensor): Rewiring {
  const taps = reshape(weight, [-1, ...weight.shape.slice(-2)]);
  const inBasis = einsum('me,tmn->ten', components.basis, taps);
  return {
    ...projecting(layer, components),
    weight: reshape(inBasis, [...layer.window, ...inBasis.shape.slice(1)]),
    shift: einsum('m,tmn->n', components.mean, taps),
  };
}

/** The numbers of a layer's weight in so many directions, with the basis and the mean. */
export const projectedSize = ({ shape, inputs }: Layer, directions: number): number =>
  (elementCount(shape) / inputs + inputs) * directions + inputs;

/** The most directions in which that is fewer than the whole weight has. */
export function mostSaving({ shape, inputs }: Layer): number {
  const size = elementCount(shape);
  return Math.ceil((size - inputs) / (size / inputs + inputs)) - 1;
}
