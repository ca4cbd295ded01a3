/** A plan for the GPU, as `einloom explain` shows it. */
import { formatBytes, formatCount } from '../../base/units.js';
import { type Explanation, explanationOf } from '../explain/explain.js';
import { bufferNamer, formulaOf } from '../explain/formula.js';
import { baseOf, hintedBytes } from '../loop-nest.js';
import { blockCount } from '../schedule/blocks.js';
import type { Launch, WgslPlan } from './plan.js';
import { assignSlots } from './slots.js';
import { sidesOf } from './tiles.js';
import { type Traffic, trafficOf } from './traffic.js';

function methodOf({ strategies, grid, threads, chain }: Launch, at: number): string {
  const strategy = strategies[at];
  const parts = [`${blockCount(grid)} workgroups of ${threads}`];
  if (strategy.kind === 'tiled') parts.push(`${sidesOf(strategy.tile).join('x')} tile`);
  else if (strategy.lanes > 1) parts.push(`${strategy.lanes} threads a sum`);
  if (strategy.split) parts.push('split sum');
  if (strategies.length > 1)
    parts.push(`${at + 1} of ${strategies.length} in one dispatch${chain?.held ? ', in registers' : ''}`);
  return parts.join(', ');
}

export function explainWgsl(plan: WgslPlan): Explanation & { traffic: Traffic } {
  const ends = [...plan.schedule.inputs, ...plan.schedule.outputs];
  const { name } = bufferNamer(ends);
  const reports = plan.launches.flatMap((launch) =>
    launch.originals.map((nest, at) => ({
      phase: launch.phase,
      formula: formulaOf(nest, (buffer) => name(baseOf(buffer))),
      method: methodOf(launch, at),
    })),
  );
  const peakBytes = assignSlots(plan.launches, ends).reduce(
    (total, slot) => total + Math.max(...slot.map(hintedBytes)),
    0,
  );
  return { ...explanationOf(plan.schedule, reports, peakBytes), traffic: trafficOf(plan) };
}

export function formatTraffic({ dispatches, bytes, flops, transactions, coalescing, bankConflicts }: Traffic): string {
  const intensity = `${(flops / bytes || 0).toFixed(1)} operations a byte`;
  const coalesced =
    coalescing === undefined ? '' : ` Loads of large tensors use ${Math.round(100 * coalescing)}% of each.`;
  return [
    `Dispatches: ${dispatches}. Storage traffic: ${formatBytes(bytes)}, ${intensity}.`,
    `Memory transactions: ${formatCount(transactions)}.${coalesced} Bank conflicts: ${formatCount(bankConflicts)}.`,
  ].join('\n');
}
