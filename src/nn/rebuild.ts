/** Which layers predict with their whole weight, rebuilt once, in place of their own algorithm. */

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
import { applyWeight, type Layer, MAX_REBUILT } from './layer.js';

/** How often a compiled model is taken to run, as the planner takes it for work on params alone. */
const USUAL_RUNS = 10_000;
/** The memory that all of a model's rebuilt weights may add, with the work of rebuilding them. */
const MAX_EXTRA_BYTES = 2 ** 29;
const CYCLES_PER_MULTIPLY_ADD = 1 / 7.5;
/** To stream an element of a weight from the shared cache. */
const CYCLES_PER_WEIGHT = 0.2;

interface Cost {
  /** Of the work on params alone, and of all the runs. */
  readonly cycles: number;
  readonly peakBytes: number;
  /** What is kept between runs. */
  readonly residentBytes: number;
}

interface Offer {
  readonly layer: Layer;
  readonly own: Cost;
  readonly rebuilt: Cost;
}

export function withRebuilt(program: Program, layers: readonly Layer[]): Program {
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

function costOf(program: Program, runs: number): Cost {
  const plan = planCpu(program, WASM_PORTABLE, findOrder);
  const cycles = plan.passes.map(
    ({ phase, loops, routines }) =>
      (phase === 'run' ? runs : 1) * blockCount(loops) * sumOf(routines.map((routine) => routine.cycles)),
  );
  return { cycles: sumOf(cycles), peakBytes: peakBytes(plan), residentBytes: plan.memory.residentBytes };
}

/** Of one run with a whole weight that is at hand. */
function denseCycles(program: Program, layer: Layer): number {
  const results = hinted(product(nodeAt(program, layer, 'product').shape));
  if (layer.kind === 'embedding') return results;
  return elementCount(layer.shape) * Math.max((results * CYCLES_PER_MULTIPLY_ADD) / layer.outputs, CYCLES_PER_WEIGHT);
}

/** The costs of both ways, unless rebuilding is plainly no better. That spares planning it. */
function offerOf(program: Program, layer: Layer, runs: number): Offer | undefined {
  const own = costOf(isolated(program, layer), runs * layer.uses);
  const isPromising =
    elementCount(layer.shape) <= MAX_REBUILT && runs * layer.uses * denseCycles(program, layer) < own.cycles;
  if (!isPromising && own.peakBytes <= MAX_EXTRA_BYTES) return undefined;
  return { layer, own, rebuilt: costOf(isolated(withRebuilt(program, [layer]), layer), runs * layer.uses) };
}

/**
 * A weight is rebuilt if that saves time over so many runs, the rebuilding counted, and if its memory can be spared: the
 * best savings for their bytes come first. It is also rebuilt if the layer's own algorithm needs far more memory.
 */
export function layersToRebuild(program: Program, layers: readonly Layer[], runs = USUAL_RUNS): Layer[] {
  const worth = ({ own, rebuilt }: Offer): number => (own.cycles - rebuilt.cycles) / rebuilt.residentBytes;
  const offers = layers.flatMap((layer) => offerOf(program, layer, runs) ?? []).sort((a, b) => worth(b) - worth(a));
  const chosen: Layer[] = [];
  let spare = MAX_EXTRA_BYTES;
  for (const { layer, own, rebuilt } of offers) {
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
