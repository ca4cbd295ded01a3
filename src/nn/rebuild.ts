/**
 * Chooses how each structured layer predicts. It can run its own algorithm, such as an FFT or a chain of factors, on
 * every batch, or can be *rebuilt*: its whole weight is computed once, and each run is a dense product. Both ways are
 * planned for the CPU, and their estimated cycles and memory are compared.
 *
 * A circulant layer of width 4,096 keeps its FFT. A tridiagonal displacement layer, whose algorithm is slow, is
 * rebuilt.
 */

import { BYTES } from '../base/dtype.js';
import { elementCount } from '../base/tensor.js';
import { sumOf } from '../base/totals.js';
import { OP_COST } from '../codegen/cpu/emit/elementwise.js';
import { WASM_RELAXED } from '../codegen/cpu/machine.js';
import { peakBytes, planCpu } from '../codegen/cpu/plan.js';
import type { Phase } from '../codegen/loop-nest.js';
import { hoisting } from '../codegen/order/hoist.js';
import { blockCount } from '../codegen/schedule/blocks.js';
import { map } from '../ir/build.js';
import type { MapOp } from '../ir/elementwise.js';
import { volume } from '../ir/index-map.js';
import { childrenOf, elementsOf, indicesIn, isComplex, isView, type Node } from '../ir/node.js';
import { nodesOf, type Program, postOrder } from '../ir/program.js';
import { simplify } from '../ir/simplify.js';

import { hinted } from '../ir/size.js';
import { findOrder } from '../plan/search.js';
import { Traced } from '../runtime/trace/traced.js';
import { isolated, nodeAt, replaceNodes } from './graph.js';
import type { Layer } from './layer.js';
import { applyWeight, MAX_REBUILT } from './weight.js';

/** How often a compiled model is taken to run, as the planner takes it for work on params alone. */
const USUAL_RUNS = 10_000;
/** The memory that all of a model's rebuilt weights may add, with the work of rebuilding them. */
const MAX_EXTRA_BYTES = 2 ** 29;
/**
 * How many times quicker than the dense product a layer's own algorithm must seem. The estimate for many small nests is
 * less sure than that for one large one, and a wrong choice should not be the slower one.
 */
const MIN_SPEED_UP = 1.15;
const CYCLES_PER_MULTIPLY_ADD = 1 / 7.5;
/** To stream an element of a weight from the shared cache. */
const CYCLES_PER_WEIGHT = 0.16;
/** Weights beyond this size come from main memory in each run, however little arithmetic they take part in. */
const CACHED_BYTES = 2 ** 24;
const CYCLES_PER_UNCACHED_BYTE = 0.1;

/** Cautious cycles for a program that has not been planned: for each term of a sum, element, and looked-up element. */
const ROUGH_CYCLES = { term: 0.2, element: 0.5, lookup: 3, instruction: 0.1 };

interface CostEstimate {
  /** Of the work on params alone, and of all the runs. */
  readonly cycles: number;
  readonly peakBytes: number;
  /** What is kept between runs. */
  readonly residentBytes: number;
}

type RoughCost = Pick<CostEstimate, 'cycles' | 'peakBytes'>;

interface Alternatives {
  readonly own: CostEstimate;
  readonly rebuilt: CostEstimate;
}

/** Whether a layer has no algorithm of its own, but a weight that the planner takes apart into its factors. */
export function isFactored(program: Program, layer: Layer): boolean {
  const weight = nodeAt(program, layer, 'weight');
  const isNetwork = weight.kind === 'contract' && weight.operands.length > 1;
  if (layer.hasAlgorithm || layer.kind === 'embedding' || !isNetwork) return false;
  // Stored factors are never multiplied out ahead of a run.
  return hoisting(postOrder([weight], childrenOf)).known.has(weight);
}

/** The program in which these layers multiply by their whole weight. */
export function withRebuilt(program: Program, layers: readonly Layer[]): Program {
  const replacements = layers.flatMap((layer) =>
    Array.from({ length: layer.uses }, (_, at) => {
      const x = nodeAt(program, layer, 'input', at + 1);
      const y = nodeAt(program, layer, 'product', at + 1);
      const weight = nodeAt(program, layer, 'weight');
      // The planner does not look through a sum.
      const whole = new Traced(isFactored(program, layer) ? map('add', weight, 0) : weight);
      return [
        y,
        (current: (node: Node) => Node) => applyWeight({ whole }, layer, new Traced(current(x))).node,
      ] as const;
    }),
  );
  return replaceNodes(program, new Map(replacements));
}

const cyclesToStream = (bytes: number): number => Math.max(0, bytes - CACHED_BYTES) * CYCLES_PER_UNCACHED_BYTE;

function costOf(program: Program, runs: number): CostEstimate {
  const plan = planCpu(program, WASM_RELAXED, findOrder);
  const cyclesIn = (phase: Phase): number =>
    sumOf(
      plan.passes
        .filter((pass) => pass.phase === phase)
        .map(({ loops, routines }) => blockCount(loops) * sumOf(routines.map((routine) => routine.cycles))),
    );
  const { residentBytes } = plan.memory;
  const cycles = cyclesIn('bind') + runs * Math.max(cyclesIn('run'), cyclesToStream(residentBytes));
  return { cycles, peakBytes: peakBytes(plan), residentBytes };
}

function roughCyclesOf(node: Node): number {
  // Only a plan can tell what complex arithmetic becomes.
  if ([node, ...childrenOf(node)].some(isComplex)) return Infinity;
  if (node.kind === 'map')
    return elementsOf(node) * (ROUGH_CYCLES.element + OP_COST[node.op as MapOp] * ROUGH_CYCLES.instruction);
  if (node.kind === 'gather') return elementsOf(node) * ROUGH_CYCLES.lookup;
  if (node.kind === 'scatter' || node.kind === 'reduce') return elementsOf(node.source) * ROUGH_CYCLES.lookup;
  if (node.kind !== 'contract' || isView(node)) return 0;
  return hinted(volume(indicesIn(node.operands))) * ROUGH_CYCLES.term + elementsOf(node) * ROUGH_CYCLES.element;
}

/**
 * Mostly on the high side, from the nodes alone, as if each were stored. Planning a long algorithm takes far longer.
 */
function roughCostOf(program: Program, runs: number): RoughCost {
  const nodes = nodesOf(simplify(program));
  const { known } = hoisting(nodes);
  return {
    cycles: sumOf(nodes.map((node) => (known.has(node) ? 1 : runs) * roughCyclesOf(node))),
    peakBytes: sumOf(nodes.map((node) => elementsOf(node) * BYTES[node.dtype])),
  };
}

/** A quick estimate of one run of the layer with a whole weight that is already there. */
function denseCycles(program: Program, layer: Layer): number {
  const results = elementsOf(nodeAt(program, layer, 'product'));
  if (layer.kind === 'embedding') return results;
  return elementCount(layer.shape) * Math.max((results * CYCLES_PER_MULTIPLY_ADD) / layer.outputs, CYCLES_PER_WEIGHT);
}

/** The costs of both ways, unless rebuilding is plainly no better. That spares planning it. */
function alternativesOf(program: Program, layer: Layer, runs: number): Alternatives | undefined {
  const allRuns = runs * layer.uses;
  const denseTotal = elementCount(layer.shape) <= MAX_REBUILT ? allRuns * denseCycles(program, layer) : Infinity;
  const isPlainlyBetter = (cost: RoughCost): boolean =>
    MIN_SPEED_UP * cost.cycles <= denseTotal && cost.peakBytes <= MAX_EXTRA_BYTES;
  const alone = isolated(program, layer);
  if (isPlainlyBetter(roughCostOf(alone, allRuns))) return undefined;
  const own = costOf(alone, allRuns);
  if (isPlainlyBetter(own)) return undefined;
  return { own, rebuilt: costOf(isolated(withRebuilt(program, [layer]), layer), allRuns) };
}

/** Layers with the same signature cost the same, as those of a transformer's blocks do. */
function signatureOf(program: Program, layer: Layer): string {
  const nodes = nodesOf(isolated(program, layer)).map(({ kind, dtype, shape }) => [kind, dtype, shape.map(hinted)]);
  return JSON.stringify([layer.structure, layer.options, layer.uses, nodes]);
}

/**
 * A weight is rebuilt unless that clearly takes longer over so many runs, the rebuilding counted, and if its memory can
 * be spared: the best savings for their bytes come first. It is also rebuilt if the layer's own algorithm needs far
 * more memory.
 */
export function layersToRebuild(program: Program, layers: readonly Layer[], runs = USUAL_RUNS): Layer[] {
  const savingPerByte = ({ own, rebuilt }: Alternatives): number =>
    (own.cycles - rebuilt.cycles) / rebuilt.residentBytes;
  const known = new Map<string, Alternatives | undefined>();
  const alternatives = layers.flatMap((layer) => {
    const signature = signatureOf(program, layer);
    if (!known.has(signature)) known.set(signature, alternativesOf(program, layer, runs));
    const found = known.get(signature);
    return found ? { ...found, layer } : [];
  });
  alternatives.sort((a, b) => savingPerByte(b) - savingPerByte(a));
  const chosen: Layer[] = [];
  let spare = MAX_EXTRA_BYTES;
  for (const { layer, own, rebuilt } of alternatives) {
    const extra = rebuilt.peakBytes - own.peakBytes;
    const kept = Math.max(0, rebuilt.residentBytes - own.residentBytes);
    const isQuicker =
      rebuilt.cycles < MIN_SPEED_UP * own.cycles &&
      Math.max(extra, kept) <= spare &&
      elementCount(layer.shape) <= MAX_REBUILT;
    if (!isQuicker && extra >= -MAX_EXTRA_BYTES) continue;
    chosen.push(layer);
    spare -= kept;
  }
  return chosen;
}
