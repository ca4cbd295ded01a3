import { hinted } from '../../ir/size.js';
import { formatBytes } from '../../ir/units.js';
import { type Explanation, explanationOf } from '../explain.js';
import { bufferNamer, formulaOf } from '../formula.js';
import { type Buffer, bytesOf } from '../kernel.js';
import type { Launch, WgslPlan } from './plan.js';
import { assignSlots } from './slots.js';
import { groupCount } from './strategy.js';
import { sidesOf } from './tiles.js';
import { type Traffic, trafficOf } from './traffic.js';

function methodOf({ strategies, grid, threads }: Launch, at: number): string {
  const strategy = strategies[at];
  const parts = [`${groupCount(grid)} workgroups of ${threads}`];
  if (strategy.kind === 'tiled') parts.push(`${sidesOf(strategy.tile).join('x')} tile`);
  else if (strategy.lanes > 1) parts.push(`${strategy.lanes} threads a sum`);
  if (strategy.split) parts.push('split sum');
  if (strategies.length > 1) parts.push(`${at + 1} of ${strategies.length} in one dispatch`);
  return parts.join(', ');
}

export function explainWgsl(plan: WgslPlan): Explanation & { traffic: Traffic } {
  const ends = [...plan.schedule.inputs, ...plan.schedule.outputs];
  const { name } = bufferNamer(ends);
  const kernels = plan.launches.flatMap((launch) =>
    launch.originals.map((kernel, at) => ({
      phase: launch.phase,
      formula: formulaOf(kernel, (buffer) => name(buffer.view?.of ?? buffer)),
      method: methodOf(launch, at),
    })),
  );
  const largest = (slot: readonly Buffer[]): number => Math.max(...slot.map((buffer) => hinted(bytesOf(buffer))));
  const peakBytes = assignSlots(plan.launches, ends).reduce((total, slot) => total + largest(slot), 0);
  return { ...explanationOf(plan.schedule, kernels, peakBytes), traffic: trafficOf(plan) };
}

export function formatTraffic({ dispatches, bytes, flops }: Traffic): string {
  const intensity = `${(flops / bytes || 0).toFixed(1)} operations a byte`;
  return `Dispatches: ${dispatches}. Storage traffic: ${formatBytes(bytes)}, ${intensity}.`;
}
