/** What the compiler made of a program, for either target: as data, and as text. */
import { formatBytes, formatCount, indented } from '../../base/units.js';
import { multiplyAddsPerRun, type Phase } from '../loop-nest.js';
import type { Scheduled } from '../schedule/schedule.js';
import { formatSteps, type OrderReport, reportOrder } from './order-report.js';

/** One loop nest, which the text for users calls a kernel. */
export interface KernelReport {
  readonly phase: Phase;
  readonly formula: string;
  /** How the target runs it. */
  readonly method: string;
}

export interface Explanation {
  /** The order of each contraction of three tensors or more, or of the only one. */
  readonly orders: readonly OrderReport[];
  readonly kernels: readonly KernelReport[];
  /** The terms of all sums in one run, without the work that is done when the params are bound. */
  readonly multiplyAdds: number;
  readonly peakBytes: number;
}

export function explanationOf(schedule: Scheduled, kernels: readonly KernelReport[], peakBytes: number): Explanation {
  const { contractions } = schedule;
  const orders = contractions
    .filter(({ node }) => node.operands.length > 2 || contractions.length === 1)
    .map(reportOrder);
  return { orders, kernels, multiplyAdds: multiplyAddsPerRun(schedule, { inSemirings: true }), peakBytes };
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
