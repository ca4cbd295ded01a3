/**
 * Chooses the layers whose own algorithm suits ONNX too badly. Products of factors and FFTs become MatMuls, which are
 * quick. But a sparse or selecting layer becomes lookups and elementwise operators on tensors far larger than its
 * result, with nothing fused. Such a layer multiplies by its whole weight instead, which the graph computes from the
 * same small parameters, and a runtime does so once, at load.
 */

import { elementCount } from '../../base/tensor.js';
import { sumOf } from '../../base/totals.js';
import { dependingOn } from '../../ir/loop.js';
import { elementsOf, isViewNode, type Node } from '../../ir/node.js';
import { inputsOf, type Program, rootsOf } from '../../ir/program.js';
import { endNamed, isolated, nodeAt } from '../../nn/graph.js';
import type { InferenceOptions } from '../../nn/inference.js';
import { activationName, activationNamesOf, type Layer } from '../../nn/layer.js';
import type { Model } from '../../nn/model.js';
import { withRebuilt } from '../../nn/rebuild.js';
import { MAX_REBUILT } from '../../nn/weight.js';

/** The time that onnxruntime takes for one element that a node writes or scatters, in multiply-adds of a MatMul. */
const COSTS = { written: 100, scattered: 1000 };

/** An algorithm is kept unless it seems to take this many times as long as the dense product, and longer than this. */
const TOO_SLOW = { ratio: 4, multiplyAdds: 2 ** 22 };

function costOf(node: Node): number {
  if (node.kind === 'scatter') return COSTS.scattered * elementsOf(node.source);
  return isViewNode(node) ? 0 : COSTS.written * elementsOf(node);
}

export function isTooSlow(program: Program, layer: Layer): boolean {
  if (layer.kind === 'embedding' || elementCount(layer.shape) > MAX_REBUILT) return false;
  const alone = isolated(program, layer);
  const own = sumOf([...dependingOn(inputsOf(alone, 'input'), rootsOf(alone))].map(costOf));
  const dense = (elementsOf(nodeAt(program, layer, 'product')) * elementCount(layer.shape)) / layer.outputs;
  return own > Math.max(TOO_SLOW.ratio * dense, TOO_SLOW.multiplyAdds);
}

/** The program to export, and its params. */
export function inferenceForOnnx(model: Model, options: InferenceOptions): ReturnType<Model['inference']> {
  if (options.rebuildWeights !== undefined) return model.inference(options);
  const { outputs = model.outputs } = options;
  const layers = model.layers.filter(({ hasAlgorithm }) => hasAlgorithm);
  const points = layers.flatMap((layer) => [
    activationName(layer.name, 'weight'),
    ...activationNamesOf(layer, 'input'),
    ...activationNamesOf(layer, 'product'),
  ]);
  const { program, params } = model.inference({ ...options, outputs: [...outputs, ...points], rebuildWeights: false });
  const rebuilt = withRebuilt(
    program,
    layers.filter((layer) => isTooSlow(program, layer)),
  );
  return { program: { ...rebuilt, outputs: outputs.map((name) => endNamed(rebuilt, name)) }, params };
}
