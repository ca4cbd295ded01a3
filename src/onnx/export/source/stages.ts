/**
 * Plans how a node applies a factorized weight to its activations: in *stages*, each a product with a block of
 * factors. It tries every order of blocks that ONNX's operators can express, and counts arithmetic and memory
 * traffic.
 *   Conv(x, W) with W = U G V in Tucker's form -> a 1 x 1 Conv by U, a 3 x 3 Conv by G, a 1 x 1 Conv by V
 */

import { elementCount } from '../../../base/tensor.js';
import { type Diagram, type Labels, without } from '../../../decompose/diagram.js';
import { sameShape } from '../../../ir/size.js';
import { intOf, intsOf } from '../../nodes.js';
import { isLookup, isRecurrent, type WeightUse } from './weights.js';

/** A diagram at its ranks. */
export interface RankedDiagram {
  readonly diagram: Diagram;
  readonly sizes: ReadonlyMap<string, number>;
}

export function networkOf(diagram: Diagram, ranks: readonly number[]): RankedDiagram {
  return {
    diagram,
    sizes: new Map([...diagram.sizes, ...diagram.bonds.map((bond, at) => [bond, ranks[at]] as const)]),
  };
}

export const sizeOf = ({ sizes }: RankedDiagram, labels: Labels): number =>
  elementCount(labels.map((label) => sizes.get(label) as number));

/**
 * It takes activations with the labels `shared`, `passed` and `summed`, to those with `shared`, `passed` and `made`.
 */
export interface ProductStage {
  /** The factors that are multiplied together beforehand. */
  readonly block: readonly number[];
  readonly shared: Labels;
  readonly passed: Labels;
  readonly summed: Labels;
  readonly made: Labels;
  /** The axes of a convolution's window that it slides along. */
  readonly window: readonly number[];
}

/** The sizes of the axes along which a node repeats its product, for one example: of its input, and of its result. */
export interface Extent {
  readonly input: readonly number[];
  readonly output: readonly number[];
}

/** A stage must save this many multiply-adds for each number that it writes, to be worth its memory traffic. */
const TRAFFIC = 4;
/** More factors have too many orders to try. */
const MAX_STAGED_FACTORS = 6;

export const groupsOf = ({ node }: WeightUse): number => (node.opType === 'Conv' ? (intOf(node, 'group') ?? 1) : 1);

/** The labels of each axis of a convolution's window. An axis of size 1 has none. */
export const windowOf = ({ output }: Diagram, { node, axes }: WeightUse): Labels[] =>
  node.opType === 'Conv' ? axes.slice(2).map((axis) => output[axis]) : [];

/** One position of the result, where the graph's shapes are not known. */
export function unitExtent({ node, axes }: WeightUse): Extent {
  const output = node.opType === 'Conv' ? axes.slice(2).map(() => 1) : [1];
  return { input: output.map((_, at) => intsOf(node, 'strides')?.[at] ?? 1), output };
}

export const wholeMultiplyAdds = (use: WeightUse, { output }: Extent): number =>
  isLookup(use) ? 0 : elementCount(use.shape) * elementCount(output);

/** All the ways to deal these factors into a sequence of blocks. */
function sequences(factors: readonly number[]): number[][][] {
  if (factors.length === 0) return [[]];
  return Array.from({ length: 2 ** factors.length - 1 }, (_, at) => at + 1).flatMap((mask) => {
    const [first, rest] = [1, 0].map((side) => factors.filter((_, bit) => ((mask >> bit) & 1) === side));
    return sequences(rest).map((later) => [first, ...later]);
  });
}

function stagesOf(diagram: Diagram, use: WeightUse, blocks: readonly number[][]): ProductStage[] {
  const outputs = diagram.output[use.outputAxis];
  const window = windowOf(diagram, use);
  let state = diagram.output[use.inputAxis];
  return blocks.map((block, at) => {
    const own = block.flatMap((factor) => diagram.inputs[factor]);
    const later = blocks.slice(at + 1).flatMap((rest) => rest.flatMap((factor) => diagram.inputs[factor]));
    const kept = [...outputs, ...diagram.bonds.filter((bond) => later.includes(bond))];
    const met = state.filter((label) => own.includes(label));
    const stage = {
      block,
      shared: met.filter((label) => kept.includes(label)),
      passed: without(state, own),
      summed: without(met, kept),
      made: without(kept, state).filter((label) => own.includes(label)),
      window: window.flatMap(([label], axis) => ((label ? own.includes(label) : at === 0) ? axis : [])),
    };
    state = [...stage.shared, ...stage.passed, ...stage.made];
    return stage;
  });
}

/** A stage of this kind is a plain matrix product, with no reshaping. */
export const isPlain = ({ shared, passed }: ProductStage): boolean => shared.length + passed.length === 0;

function canRun(diagram: Diagram, use: WeightUse, stages: readonly ProductStage[]): boolean {
  if (isRecurrent(use)) return false;
  // The weight of a transposed convolution has more than two axes, so it is always rebuilt.
  if (use.node.opType !== 'Conv') return use.axes.length === 2 && (use.slot === 1 || stages.every(isPlain));
  // A convolution's channels cannot be transposed, and the groups of the original must stay outermost.
  const isInOrder = stages.every(({ shared, passed, summed }, at) => {
    const before = at === 0 ? diagram.output[use.inputAxis] : [...stages[at - 1].shared, ...stages[at - 1].made];
    return passed.length === 0 && before.join() === [...shared, ...summed].join();
  });
  return isInOrder && stages[stages.length - 1].made.join() === diagram.output[use.outputAxis].join();
}

/** A search asks for the stages of one diagram at thousands of ranks. */
const knownStages = new WeakMap<Diagram['inputs'], Map<WeightUse, ProductStage[][]>>();

function possibleStages(diagram: Diagram, use: WeightUse): ProductStage[][] {
  const byUse = knownStages.get(diagram.inputs) ?? new Map<WeightUse, ProductStage[][]>();
  const found =
    byUse.get(use) ??
    sequences(diagram.inputs.length > MAX_STAGED_FACTORS ? [] : diagram.inputs.map((_, at) => at))
      .map((blocks) => stagesOf(diagram, use, blocks))
      .filter((stages) => stages.length > 1 && canRun(diagram, use, stages));
  knownStages.set(diagram.inputs, byUse.set(use, found));
  return found;
}

function workOf(network: RankedDiagram, use: WeightUse, stages: readonly ProductStage[], extent: Extent) {
  const window = windowOf(network.diagram, use);
  const positions = [...extent.input];
  let multiplyAdds = 0;
  let written = 0;
  for (const [at, stage] of stages.entries()) {
    for (const axis of stage.window) positions[axis] = extent.output[axis];
    const groups = at < stages.length - 1 ? groupsOf(use) : 1;
    const results =
      groups * elementCount(positions) * sizeOf(network, [...stage.shared, ...stage.passed, ...stage.made]);
    const terms = sizeOf(network, [...stage.summed, ...stage.window.flatMap((axis) => window[axis])]);
    if (at > 0 || !isLookup(use)) multiplyAdds += results * terms;
    written += results;
  }
  return { multiplyAdds, cost: multiplyAdds + TRAFFIC * written };
}

/**
 * The cheapest stages, or none if the whole weight takes no more arithmetic. A lookup takes stages wherever it can,
 * since it reads only a few rows of what would be rebuilt. `shape` is the one that the diagram cuts up.
 */
export function planStages(
  network: RankedDiagram,
  use: WeightUse,
  shape: readonly number[],
  extent: Extent,
): { stages?: readonly ProductStage[]; multiplyAdds: number } {
  const { diagram } = network;
  const whole = { multiplyAdds: wholeMultiplyAdds(use, extent) };
  if (!sameShape(use.shape, shape)) return whole;
  const plans = possibleStages(diagram, use)
    .map((stages) => ({ stages, ...workOf(network, use, stages, extent) }))
    .filter(({ multiplyAdds }) => isLookup(use) || multiplyAdds < whole.multiplyAdds);
  return plans.sort((a, b) => a.cost - b.cost)[0] ?? whole;
}
