/**
 * Chooses how each structured layer predicts. A layer with an algorithm of its own, such as an FFT, can run that on
 * every batch, or can be *rebuilt*: its whole weight is computed once, and each run is a dense product. Both ways are
 * planned for the CPU, and their estimated cycles and memory are compared.
 *
 * A circulant layer of width 4,096 keeps its FFT. A tridiagonal displacement layer, whose algorithm is slow, is
 * rebuilt.
 */

import { elementCount } from '../base/tensor.js';
import { sumOf } from '../base/totals.js';
import { WASM_PORTABLE } from '../codegen/cpu/machine.js';
import { peakBytes, planCpu } from '../codegen/cpu/plan.js';
import { blockCount } from '../codegen/schedule/blocks.js';
import type { Node } from '../ir/node.js';
import type { Program } from '../ir/program.js';
import { hinted, product } from '../ir/size.js';
import { findOrder } from '../plan/search.js';
import { Traced } from '../runtime/trace/traced.js';
import { isolated, nodeAt, replaceNodes } from './graph.js';
import type { Layer } from './layer.js';
import { applyWeight, MAX_REBUILT } from './weight.js';

/** How often a compiled model is taken to run, as the planner takes it for work on params alone. */
const USUAL_RUNS = 10_000;
/** The memory that all of a model's rebuilt weights may add, with the work of rebuilding them. */
const MAX_EXTRA_BYTES = 2 ** 29;
const CYCLES_PER_MULTIPLY_ADD = 1 / 7.5;
/** To stream an element of a weight from the shared cache. */
const CYCLES_PER_WEIGHT = 0.2;

interface CostEstimate {
  /** Of the work on params alone, and of all the runs. */
  readonly cycles: number;
  readonly peakBytes: number;
  /** What is kept between runs. */
  readonly residentBytes: number;
}

interface Alternatives {
  readonly layer: Layer;
  readonly own: CostEstimate;
  readonly rebuilt: CostEstimate;
}

/** The program in which these layers multiply by their whole weight. */
export function withRebuilt(program: Program, layers: readonly Layer[]): Program {
  const replacements = layers.flatMap((layer) =>
    Array.from({ length: layer.uses }, (_, at) => {
      const x = nodeAt(program, layer, 'input', at + 1);
      const y = nodeAt(program, layer, 'product', at + 1);
      const whole = new Traced(nodeAt(program, layer, 'weight'));
      return [
        y,
        (current: (node: Node) => Node) => applyWeight({ whole }, layer, new Traced(current(x))).node,
      ] as const;
    }),
  );
  return replaceNodes(program, new Map(replacements));
}

function costOf(program: Program, runs: number): CostEstimate {
  const plan = planCpu(program, WASM_PORTABLE, findOrder);
  const cycles = plan.passes.map(
    ({ phase, loops, routines }) =>
      (phase === 'run' ? runs : 1) * blockCount(loops) * sumOf(routines.map((routine) => routine.cycles)),
  );
  return { cycles: sumOf(cycles), peakBytes: peakBytes(plan), residentBytes: plan.memory.residentBytes };
}

/** A quick estimate of one run of the layer with a whole weight that is already there. */
function denseCycles(program: Program, layer: Layer): number {
  const results = hinted(product(nodeAt(program, layer, 'product').shape));
  if (layer.kind === 'embedding') return results;
  return elementCount(layer.shape) * Math.max((results * CYCLES_PER_MULTIPLY_ADD) / layer.outputs, CYCLES_PER_WEIGHT);
}

/** The costs of both ways, unless rebuilding is plainly no better. That spares planning it. */
function alternativesOf(program: Program, layer: Layer, runs: number): Alternatives | undefined {
  const own = costOf(isolated(program, layer), runs * layer.uses);
  const isPromising =
    elementCount(layer.shape) <= MAX_REBUILT && runs * layer.uses * denseCycles(program, layer) < own.cycles;
  if (!isPromising && own.peakBytes <= MAX_EXTRA_BYTES) return undefined;
  return { layer, own, rebuilt: costOf(isolated(withRebuilt(program, [layer]), layer), runs * layer.uses) };
}

/**
 * A weight is rebuilt if that saves time over so many runs, the rebuilding counted, and if its memory can be spared:
 * the best savings for their bytes come first. It is also rebuilt if the layer's own algorithm needs far more memory.
 */
export function layersToRebuild(program: Program, layers: readonly Layer[], runs = USUAL_RUNS): Layer[] {
  const savingPerByte = ({ own, rebuilt }: Alternatives): number =>
    (own.cycles - rebuilt.cycles) / rebuilt.residentBytes;
  const alternatives = layers
    .flatMap((layer) => alternativesOf(program, layer, runs) ?? [])
    .sort((a, b) => savingPerByte(b) - savingPerByte(a));
  const chosen: Layer[] = [];
  let spare = MAX_EXTRA_BYTES;
  for (const { layer, own, rebuilt } of alternatives) {
    const extra = rebuilt.peakBytes - own.peakBytes;
    const kept = Math.max(0, rebuilt.residentBytes - own.residentBytes);
    const isQuicker =
      rebuilt.cycles < own.cycles && Math.max(extra, kept) <= spare && elementCount(layer.shape) <= MAX_REBUILT;
    if (!isQuicker && extra >= -MAX_EXTRA_BYTES) continue;
    chosen.push(layer);
    spare -= kept;
  }
  return chosen;
}
