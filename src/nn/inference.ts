/**
 * Turns a model's program into one that only predicts: training branches and unused outputs go, running statistics
 * become params, and the layers that `rebuild.ts` picks multiply by their whole weight.
 */

import { sumOf } from '../base/totals.js';
import { WASM_PORTABLE } from '../codegen/cpu/machine.js';
import { planCpu } from '../codegen/cpu/plan.js';
import { multiplyAddsPerRun } from '../codegen/loop-nest.js';
import { input } from '../ir/build.js';
import type { InputNode, Node } from '../ir/node.js';
import { nodesOf, type Program } from '../ir/program.js';
import { resized } from '../ir/resize.js';
import { hinted, openDimsOf, openSize, product } from '../ir/size.js';
import { findOrder } from '../plan/search.js';
import { endNamed, givenInputs, instantiate, isolated, nodesAt, replaceNodes } from './graph.js';
import type { ActivationKind, Layer } from './layer.js';
import { isFactored, layersToRebuild, withRebuilt } from './rebuild.js';

/** The options of `predict` and a model's `compile`. */
export interface InferenceOptions {
  /** The outputs and activations to compute; by default, the outputs. */
  outputs?: readonly string[];
  /** The batch size to plan for. If the batch is open, any other still works. */
  batchSize?: number;
  /**
   * Whether layers with a fast algorithm of their own multiply by their whole weight instead, rebuilt once. By default
   * each does what should be quicker, the rebuilding counted, within a bound on memory, and so do layers whose
   * weights are contractions. With this option, those are left to the planner.
   */
  rebuildWeights?: boolean;
}

/** The program, planned for this batch size. The batch is the first axis of the first input. */
function forBatch(program: Program, batchSize: number | undefined): Program {
  const [dim] = openDimsOf(givenInputs(program)[0]?.shape.slice(0, 1) ?? []);
  return dim && batchSize
    ? resized(program, new Map([[dim.name, openSize({ name: dim.name, hint: batchSize })]]))
    : program;
}

function chosenLayers(
  program: Program,
  layers: readonly Layer[],
  { rebuildWeights, runs }: InferenceOptions & { runs?: number },
): Layer[] {
  if (rebuildWeights !== undefined) return layers.filter((layer) => rebuildWeights && layer.hasAlgorithm);
  const candidates = layers.filter((layer) => layer.hasAlgorithm || isFactored(program, layer));
  return layersToRebuild(program, candidates, runs);
}

/** Running statistics become params, and params that the chosen outputs do not need are left out. */
export function inferenceProgram(
  source: Program,
  layers: readonly Layer[],
  options: InferenceOptions & { outputs: readonly string[]; runs?: number },
): Program {
  const sized = forBatch(source, options.batchSize);
  const params = sized.inputs.flatMap(({ name, shape, dtype, role }) =>
    role === 'input' ? [] : input(name, shape, dtype, 'param'),
  );
  const inputs: InputNode[] = [...givenInputs(sized), ...params];
  const { outputs } = instantiate({ ...sized, updates: [] }, new Map(inputs.map((node) => [node.name, node])));
  const whole = { inputs, outputs, updates: [] };
  const needed = new Set(nodesOf({ ...whole, outputs: options.outputs.map((name) => endNamed(whole, name)) }));
  const isNeeded = (layer: Layer): boolean => nodesAt(whole, layer, 'product').some((node) => needed.has(node));
  const rebuilt = withRebuilt(whole, chosenLayers(whole, layers.filter(isNeeded), options));
  const program = { ...rebuilt, outputs: options.outputs.map((name) => endNamed(rebuilt, name)) };
  const used = new Set(nodesOf(program));
  return { ...program, inputs: inputs.filter((node) => node.role === 'input' || used.has(node)) };
}

/** The multiply-adds of one run, in the contraction order that has the fewest, with no work on params done ahead. */
export function multiplyAddsOf(program: Program): number {
  const asInputs = new Map<Node, InputNode>(
    program.inputs.map((node) => [node, input(node.name, node.shape, node.dtype)]),
  );
  const unbound = replaceNodes(program, new Map([...asInputs].map(([node, given]) => [node, () => given])));
  const plan = planCpu({ ...unbound, inputs: [...asInputs.values()] }, WASM_PORTABLE, (network) =>
    findOrder(network, { objective: 'flops' }),
  );
  return multiplyAddsPerRun(plan.schedule);
}

/** The multiply-adds of one layer in one run of a program, over all its uses. */
export function layerMultiplyAdds(program: Program, layer: Layer): number {
  const uses = Array.from({ length: layer.uses }, (_, at) => multiplyAddsOf(isolated(program, layer, at + 1)));
  return sumOf(uses);
}

/** How many rows of features one run of a program has at a point of a layer, over all its uses. */
export const positionsAt = (program: Program, layer: Layer, point: ActivationKind): number =>
  sumOf(nodesAt(program, layer, point).map(({ shape }) => hinted(product(shape.slice(0, -1)))));
