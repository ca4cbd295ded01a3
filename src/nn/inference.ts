/** A model as a program that only predicts. */

import { blockCount } from '../codegen/blocks.js';
import { multiplyAddsPerRun } from '../codegen/kernel.js';
import { PORTABLE } from '../codegen/wasm/engine.js';
import { planWasm } from '../codegen/wasm/generate.js';
import { input } from '../ir/build.js';
import type { InputNode, Node } from '../ir/node.js';
import { nodesOf, type Program } from '../ir/program.js';
import { resized } from '../ir/resize.js';
import { hinted, openDimsOf, openSize, product } from '../ir/size.js';
import { elementCount } from '../ir/tensor.js';
import { sumOf } from '../ops/totals.js';
import { findOrder } from '../plan/search.js';
import { Traced } from '../runtime/traced.js';
import { endNamed, givenInputs, instantiate, nodeAt, replaceNodes } from './graph.js';
import { applyWeight, type Layer } from './layer.js';

/** The options of `predict` and a model's `compile`. */
export interface InferenceOptions {
  /** The outputs and activations to compute; by default, the outputs. */
  outputs?: readonly string[];
  /** The batch size to plan for. If the batch is open, any other still works. */
  batchSize?: number;
  /**
   * Whether layers with a fast algorithm of their own multiply by their whole weight instead, rebuilt once. By default
   * each does what should be quicker. The planner makes that choice itself for weights that are contractions.
   */
  rebuildWeights?: boolean;
}

/** A larger weight is never rebuilt unasked. */
const MAX_REBUILT = 1 << 24;
const CYCLES_PER_MULTIPLY_ADD = 1 / 7.5;
/** To stream an element of a weight from the shared cache. */
const CYCLES_PER_WEIGHT = 0.2;

/** The program from a layer's input to its product. */
function isolated(program: Program, layer: Layer, use = 1): Program {
  const [x, y] = [nodeAt(program, layer, 'input', use), nodeAt(program, layer, 'product', use)];
  const standIn = input('', x.shape, x.dtype);
  const alone = replaceNodes(
    { inputs: [], outputs: [{ name: 'y', node: y }], updates: [] },
    new Map([[x, () => standIn]]),
  );
  return { ...alone, inputs: nodesOf(alone).filter((node) => node.kind === 'input') };
}

function isQuickerRebuilt(program: Program, layer: Layer): boolean {
  const [y, elements] = [nodeAt(program, layer, 'product'), elementCount(layer.shape)];
  if (elements > MAX_REBUILT) return false;
  const passes = planWasm(isolated(program, layer), PORTABLE, findOrder).passes.filter(({ phase }) => phase === 'run');
  const own = passes.reduce(
    (total, pass) => pass.routines.reduce((sum, { cycles }) => sum + blockCount(pass.loops) * cycles, total),
    0,
  );
  const results = hinted(product(y.shape));
  if (layer.kind === 'embedding') return results < own;
  return Math.max((results * elements * CYCLES_PER_MULTIPLY_ADD) / layer.outputs, elements * CYCLES_PER_WEIGHT) < own;
}

function withRebuilt(program: Program, layers: readonly Layer[]): Program {
  const replacements = layers.flatMap((layer) =>
    Array.from({ length: layer.uses }, (_, at) => {
      const [x, y] = [nodeAt(program, layer, 'input', at + 1), nodeAt(program, layer, 'product', at + 1)];
      const whole = new Traced(nodeAt(program, layer, 'weight'));
      return [
        y,
        (current: (node: Node) => Node) => applyWeight({ whole }, layer, new Traced(current(x))).node,
      ] as const;
    }),
  );
  return replaceNodes(program, new Map(replacements));
}

/** The batch is the first axis of the first input. */
function forBatch(program: Program, batchSize: number | undefined): Program {
  const [dim] = openDimsOf(givenInputs(program)[0]?.shape.slice(0, 1) ?? []);
  return dim && batchSize
    ? resized(program, new Map([[dim.name, openSize({ name: dim.name, hint: batchSize })]]))
    : program;
}

/** Running statistics become params, and params that the chosen outputs do not need are left out. */
export function inferenceProgram(
  source: Program,
  layers: readonly Layer[],
  options: InferenceOptions & { outputs: readonly string[] },
): Program {
  const sized = forBatch(source, options.batchSize);
  const params = sized.inputs.flatMap(({ name, shape, dtype, role }) =>
    role === 'input' ? [] : input(name, shape, dtype, 'param'),
  );
  const inputs: InputNode[] = [...givenInputs(sized), ...params];
  const { outputs } = instantiate({ ...sized, updates: [] }, new Map(inputs.map((node) => [node.name, node])));
  const whole = { inputs, outputs, updates: [] };
  const rebuilt = withRebuilt(
    whole,
    layers.filter((layer) => layer.hasAlgorithm && (options.rebuildWeights ?? isQuickerRebuilt(whole, layer))),
  );
  const program = { ...rebuilt, outputs: options.outputs.map((name) => endNamed(rebuilt, name)) };
  const used = new Set(nodesOf(program));
  return { ...program, inputs: inputs.filter((node) => node.role === 'input' || used.has(node)) };
}

/** In the order with the fewest, with nothing computed ahead. */
export function multiplyAddsOf(program: Program): number {
  const asInputs = new Map<Node, InputNode>(
    program.inputs.map((node) => [node, input(node.name, node.shape, node.dtype)]),
  );
  const unbound = replaceNodes(program, new Map([...asInputs].map(([node, given]) => [node, () => given])));
  const plan = planWasm({ ...unbound, inputs: [...asInputs.values()] }, PORTABLE, (network) =>
    findOrder(network, { objective: 'flops' }),
  );
  return multiplyAddsPerRun(plan.schedule);
}

/** Those of one layer in one run of a program, over all its uses. */
export function layerMultiplyAdds(program: Program, layer: Layer): number {
  const uses = Array.from({ length: layer.uses }, (_, at) => multiplyAddsOf(isolated(program, layer, at + 1)));
  return sumOf(uses);
}
