/** From a program to a list of fused kernels, for any target. */

import { EinloomError } from '../../base/errors.js';
import type { Program } from '../../ir/program.js';
import { formatShape, openDimsOf } from '../../ir/size.js';
import { fuse } from '../fuse/fuse.js';
import type { Buffer, LoopNest, Schedule } from '../loop-nest.js';
import { optimize } from '../order/optimize.js';
import type { OrderedContraction, Planner } from '../order/order.js';
import { report } from '../stages.js';
import { type Chain, type ChainPolicy, formChains } from './chains.js';
import { chooseLayouts } from './layout.js';
import { sequence } from './sequence.js';
import { commitState } from './state.js';

/** All that scheduling needs to know of a target. */
export interface Target {
  /** Whether to copy a padded or cyclic operand once, instead of testing each position. */
  readonly stagesBorders: boolean;
  /** How long a kernel would take with its buffers laid out as they now are, in any unit. */
  cost(kernel: LoopNest): number;
  readonly chains: ChainPolicy;
  /** Cuts a kernel that is too much for the target into several. */
  split?(kernel: LoopNest): LoopNest[];
}

export interface Scheduled extends Schedule {
  /** The kernels again, as they are run. */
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
  const sequenced = sequence(fused).flatMap((kernel) => target.split?.(kernel) ?? kernel);
  report({ pass: 'fusing', kernels: sequenced });
  const kernels = commitState(sequenced, updates);
  chooseLayouts(kernels, target.cost);
  const chains = formChains(kernels, target.chains);
  report({ pass: 'scheduling', kernels: chains.flatMap((chain) => chain.originals) });
  const dims = openDimsOf(inputs.flatMap((buffer) => buffer.shape));
  return { nests: kernels, chains, inputs, outputs, dims, contractions };
}
