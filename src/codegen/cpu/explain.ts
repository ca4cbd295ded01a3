/** How the CPU generator runs each nest of a plan, in words. */
import { type Explanation, explanationOf } from '../explain/explain.js';
import { bufferNamer, formulaOf } from '../explain/formula.js';
import type { LoopNest } from '../loop-nest.js';
import type { Chain } from '../schedule/chains.js';
import { extentOf, vectorLast } from './operands.js';
import { type CpuPlan, peakBytes } from './plan.js';
import type { Routine, TiledNest } from './routine.js';

function methodOf(routines: readonly Routine[]): string {
  const stages = routines.flatMap((routine) => (routine.isPacking ? [] : routine.stages));
  const { vector, tile, free, summed } = (stages.find((nest) => nest.reduction) ?? stages[0]) as TiledNest;
  if (!vector) return 'scalar';
  const sides = vectorLast(free, vector).filter((loop) => (tile.get(loop) ?? 1) > 1);
  const shape = sides.map((loop) => Math.min(tile.get(loop) as number, extentOf(loop))).join('x');
  const parts = [`vectors along ${summed.includes(vector) ? 'the sum' : vector.name}`];
  if (summed.length > 0 && shape) parts.push(`${shape} tile`);
  if (summed.length > 0 && !stages[0].reduction) parts.push('packed');
  if (routines.some(({ isPacking, phase }) => isPacking && phase === 'run')) parts.push('packed first');
  if (routines.some(({ finish }) => finish)) parts.push('sum in blocks');
  return parts.join(', ');
}

function placeInChain({ nests, loops }: Chain, at: number): string[] {
  const blocks = loops.map(({ name, block }) => `${name} by ${block}`).join(', ');
  return nests.length > 1 ? [`${at + 1} of ${nests.length} in a chain that runs in blocks (${blocks})`] : [];
}

export function explainCpu(plan: CpuPlan): Explanation {
  const { chains, inputs, outputs } = plan.schedule;
  const { name } = bufferNamer([...inputs, ...outputs]);
  const routines = new Map<LoopNest, Routine[]>();
  for (const routine of plan.passes.flatMap((pass) => pass.routines))
    routines.set(routine.source, [...(routines.get(routine.source) ?? []), routine]);
  const kernels = chains.flatMap((chain) =>
    chain.originals.map((nest, at) => ({
      phase: nest.phase,
      formula: formulaOf(nest, name),
      method: [methodOf(routines.get(chain.nests[at]) as Routine[]), ...placeInChain(chain, at)].join('; '),
    })),
  );
  return explanationOf(plan.schedule, kernels, peakBytes(plan));
}
