/** What the compiler made of a program: as data, and as text. */

import { formatBytes, formatCount, indented } from '../ir/units.js';
import type { Chain } from './chains.js';
import { bufferNamer, formulaOf } from './formula.js';
import { multiplyAddsPerRun, type Phase } from './kernel.js';
import { formatSteps, type OrderReport, reportOrder } from './order-report.js';
import { extentOf } from './wasm/cost.js';
import { peakBytes, type WasmPlan } from './wasm/generate.js';
import type { Nest, Routine } from './wasm/routine.js';

export interface KernelReport {
  readonly phase: Phase;
  readonly formula: string;
  /** How it uses the registers. */
  readonly method: string;
}

export interface Explanation {
  /** Of each contraction of three tensors or more, or of the only one. */
  readonly orders: readonly OrderReport[];
  readonly kernels: readonly KernelReport[];
  /** In the sums of one run. Work on params alone is done before. */
  readonly multiplyAdds: number;
  readonly peakBytes: number;
}

function methodOf({ stages, finish }: Routine): string {
  const { vector, tile, free, summed } = (stages.find((nest) => nest.reduction) ?? stages[0]) as Nest;
  if (!vector) return 'scalar';
  const sides = free
    .filter((loop) => (tile.get(loop) ?? 1) > 1)
    .sort((a, b) => Number(a === vector) - Number(b === vector));
  const shape = sides.map((loop) => Math.min(tile.get(loop) as number, extentOf(loop))).join('x');
  const parts = [`vectors along ${summed.includes(vector) ? 'the sum' : vector.name}`];
  if (summed.length > 0 && shape) parts.push(`${shape} tile`);
  if (summed.length > 0 && !stages[0].reduction) parts.push('packed');
  if (finish) parts.push('sum in blocks');
  return parts.join(', ');
}

function placeInChain({ kernels, loops }: Chain, at: number): string[] {
  const blocks = loops.map(({ name, block }) => `${name} by ${block}`).join(', ');
  return kernels.length > 1 ? [`${at + 1} of ${kernels.length} in a chain that runs in blocks (${blocks})`] : [];
}

export function explain(plan: WasmPlan): Explanation {
  const { chains, contractions, inputs, outputs } = plan.schedule;
  const { name } = bufferNamer([...inputs, ...outputs]);
  const routines = new Map(plan.passes.flatMap((pass) => pass.routines.map((routine) => [routine.kernel, routine])));
  return {
    orders: contractions.filter(({ node }) => node.operands.length > 2 || contractions.length === 1).map(reportOrder),
    kernels: chains.flatMap((chain) =>
      chain.originals.map((kernel, at) => ({
        phase: kernel.phase,
        formula: formulaOf(kernel, name),
        method: [methodOf(routines.get(chain.kernels[at]) as Routine), ...placeInChain(chain, at)].join('; '),
      })),
    ),
    multiplyAdds: multiplyAddsPerRun(plan.schedule),
    peakBytes: peakBytes(plan),
  };
}

export function formatExplanation({ orders, kernels, multiplyAdds, peakBytes: bytes }: Explanation): string {
  const sections = orders.map(
    ({ name, optimal, steps }) => `Order of ${name} (${optimal ? 'optimal' : 'best found'}):\n${formatSteps(steps)}`,
  );
  for (const [phase, title] of [
    ['bind', 'Kernels that run once, when the params are bound:'],
    ['run', 'Kernels of each run:'],
  ]) {
    const lines = kernels
      .filter((kernel) => kernel.phase === phase)
      .map(({ formula, method }) => `${formula}\n    ${method}`);
    if (lines.length > 0) sections.push(`${title}\n${indented(lines.join('\n'))}`);
  }
  sections.push(`Each run: ${formatCount(multiplyAdds)} multiply-adds, peak memory ${formatBytes(bytes)}.`);
  return sections.join('\n\n');
}
