/**
 * A true bound on the drift, for plain ReLU chains. A layer's error is at most its residual's norm times that of its
 * input in the full model, and each later layer of the compressed model stretches it by at most its own norm.
 */

import { elementCount, type Tensor } from '../../../base/tensor.js';
import { viewed } from '../../../decompose/diagram.js';
import { indicesOf, isBijection, plainIndex } from '../../../ir/index-map.js';
import { childrenOf, isView, type Node } from '../../../ir/node.js';
import { postOrder } from '../../../ir/program.js';
import { greatestCommonDivisor } from '../../../ir/size.js';
import { singularValues } from '../../../linalg/index.js';
import { endNamed, nodeAt } from '../../../nn/graph.js';
import type { Layer } from '../../../nn/layer.js';
import type { Model } from '../../../nn/model.js';
import { sub } from '../../../ops/elementwise.js';
import { windowsFor } from '../../../ops/window.js';

/**
 * The one source of a node that compression moves, if the node lengthens no difference in it: a ReLU, a shift, or
 * each example rearranged.
 */
function sourceOf(node: Node, isMoved: (node: Node) => boolean): Node | undefined {
  if (node.kind === 'map') {
    const moved = node.args.filter(isMoved);
    const isPlain = (node.op === 'relu' || node.op === 'add') && moved.length === 1;
    return isPlain && moved[0].shape.length === node.shape.length ? moved[0] : undefined;
  }
  if (node.kind !== 'contract' || !isView(node) || node.shape.length === 0) return undefined;
  const [{ node: source, axes }] = node.operands;
  const example = plainIndex(node.result[0]);
  const keepsAll = isBijection(axes, source.shape) && indicesOf(axes).length === indicesOf(node.result).length;
  return keepsAll && example !== undefined && axes.length > 0 && plainIndex(axes[0]) === example ? source : undefined;
}

/** The layers from the output back to the first that is treated, if the model is a plain chain between the two. */
export function chainOf(model: Model, treated: readonly Layer[], watched: readonly string[]): Layer[] | undefined {
  const { program } = model.inference({ outputs: [...watched, ...model.activations], rebuildWeights: false });
  const factors = new Set(treated.flatMap(({ parameters }) => parameters));
  const isMoved = (node: Node): boolean =>
    postOrder([node], childrenOf).some((each) => each.kind === 'input' && factors.has(each.name));
  const isKept = (layer: Layer): boolean => !layer.hasAlgorithm && !layer.parameters.some((name) => factors.has(name));
  const isLinear = (layer: Layer): boolean =>
    layer.kind !== 'embedding' &&
    layer.uses === 1 &&
    (isKept(layer) || treated.some(({ name }) => name === layer.name));
  const products = new Map(model.layers.filter(isLinear).map((layer) => [nodeAt(program, layer, 'product'), layer]));
  const chain: Layer[] = [];
  let node = watched.length === 1 ? endNamed(program, watched[0]).node : undefined;
  while (node && isMoved(node)) {
    const layer = products.get(node);
    if (layer) chain.push(layer);
    node = layer ? nodeAt(program, layer, 'input') : sourceOf(node, isMoved);
  }
  return node && chain;
}

const spectralNorm = (weight: Tensor): number =>
  singularValues(viewed(weight, [elementCount(weight.shape.slice(0, -1)), ...weight.shape.slice(-1)])).data[0];

/** The most windows of a layer that one element of its input is in. */
function overlapOf({ kind, window, options }: Layer): number {
  const windows = kind === 'conv' ? windowsFor('conv', window, options) : [];
  return elementCount(
    windows.map(({ stride, dilation }, at) =>
      Math.ceil((window[at] * greatestCommonDivisor(stride, dilation)) / stride),
    ),
  );
}

/** For each layer of the chain, the most that the output moves for each unit of the norm of that layer's input. */
export function gainBounds(full: Model, compressed: Model, chain: readonly Layer[]): Map<string, number> {
  let stretch = 1;
  const gains = chain.map((layer) => {
    const weight = compressed.weight(layer.name);
    const gain = stretch * spectralNorm(sub(full.weight(layer.name), weight));
    stretch *= Math.sqrt(overlapOf(layer)) * spectralNorm(weight);
    return [layer.name, gain] as const;
  });
  return new Map(gains);
}
