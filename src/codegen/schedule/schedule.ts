/**
 * From a program to a *schedule*: the loop nests that compute it, in their running order, for any target.
 *
 * 1. `order/optimize.ts` turns each contraction into pairwise steps.
 * 2. `fuse/fuse.ts` decides what is stored, and builds a nest for each buffer.
 * 3. `sequence.ts` puts the nests in an order that needs little memory, and `loops.ts` lays out those of each scan.
 * 4. `state.ts` writes the new values of state.
 * 5. `layout.ts` orders the axes of each intermediate in memory.
 * 6. `chains.ts` groups nests that run together, block by block.
 */

import { EinloomError } from '../../base/errors.js';
import { dimsOf } from '../../ir/dims.js';
import type { Program } from '../../ir/program.js';
import { formatShape, openDimsOf } from '../../ir/size.js';
import { fuse } from '../fuse/fuse.js';
import { type Buffer, type LoopNest, type Schedule, timesRun } from '../loop-nest.js';
import { optimize } from '../order/optimize.js';
import type { OrderedContraction, Planner } from '../order/order.js';
import { report } from '../stages.js';
import { type Chain, type ChainPolicy, formChains } from './chains.js';
import { chooseLayouts } from './layout.js';
import { nestsOf } from './loops.js';
import { commitState } from './state.js';

/** All that scheduling needs to know of a target. */
export interface Target {
  /** Whether to copy a padded or cyclic operand once, instead of testing each position. */
  readonly stagesBorders: boolean;
  /** How long a nest would take with its buffers laid out as they now are, in any unit. */
  cost(nest: LoopNest): number;
  readonly chains: ChainPolicy;
  /** Cuts a nest that is too much for the target into several. */
  split?(nest: LoopNest): LoopNest[];
}

export interface Scheduled extends Schedule {
  /** The nests again, as they are run. */
  readonly chains: readonly Chain[];
  /** The orders that were chosen, for explanations. */
  readonly contractions: readonly OrderedContraction[];
}

export function checkFixedShapes(program: Program): void {
  for (const { name, role, shape } of program.inputs) {
    const [open] = role === 'input' ? [] : openDimsOf(shape);
    if (!open) continue;
    const problem = `The ${role} '${name}' has shape ${formatShape(shape)}, but a ${role} is laid out once`;
    throw new EinloomError('shape', `${problem}. Give '${open.name}' a fixed size, or declare '${name}' as an input.`);
  }
}

export function schedule(source: Program, target: Target, planner: Planner): Scheduled {
  checkFixedShapes(source);
  const { program, contractions } = optimize(source, planner);
  const fused = fuse(program, target.stagesBorders);
  const { inputs, outputs } = fused;
  const byName = new Map(inputs.map((buffer) => [buffer.name, buffer]));
  const updates = fused.updates.map((next) => [next, byName.get(next.name) as Buffer] as const);
  const sequenced = nestsOf(fused, target.split ?? ((nest) => [nest]));
  report({ pass: 'fusing', nests: sequenced });
  const nests = commitState(sequenced, updates);
  chooseLayouts(nests, (nest) => target.cost(nest) * timesRun(nest));
  const chains = formChains(nests, target.chains);
  report({ pass: 'scheduling', nests: chains.flatMap((chain) => chain.originals) });
  const dims = dimsOf(program);
  return { nests, chains, inputs, outputs, dims, contractions };
}
