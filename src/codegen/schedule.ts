/** From a program to a list of fused kernels, for any target. */

import { EinloomError } from '../ir/errors.js';
import { type Program, postOrder } from '../ir/program.js';
import { simplify } from '../ir/simplify.js';
import { formatShape, openDimsOf } from '../ir/size.js';
import { type Chain, type ChainPolicy, formChains } from './chains.js';
import type { Draft } from './draft.js';
import { type Fused, fuse } from './fuse.js';
import type { Buffer, Kernel, Schedule } from './kernel.js';
import { chooseLayouts } from './layout.js';
import { type OrderedContraction, orderProgram, type Planner } from './order.js';
import { commitState } from './state.js';

/** All that scheduling needs to know of a target. */
export interface Target {
  /** Whether to copy a padded or cyclic operand once, instead of testing each position. */
  readonly stagesBorders: boolean;
  /** How long a kernel would take with its buffers laid out as they now are, in any unit. */
  cost(kernel: Kernel): number;
  readonly chains: ChainPolicy;
  /** Cuts a kernel that is too much for the target into several. */
  split?(kernel: Kernel): Kernel[];
}

export interface Scheduled extends Schedule {
  /** The kernels again, as they are run. */
  readonly chains: readonly Chain[];
  /** The orders that were chosen, for explanations. */
  readonly contractions: readonly OrderedContraction[];
}

/** Depth first, which keeps few intermediates alive. Updates go last, so that most can overwrite their state. */
function sequence({ drafts, outputs, updates }: Fused): Kernel[] {
  const sources = (buffer: Buffer): Buffer[] => [...(drafts.get(buffer)?.sources ?? [])];
  const isUpdate = new Set(updates);
  const needed = updates.flatMap(sources).filter((buffer) => !isUpdate.has(buffer));
  const kernels = postOrder([...outputs, ...needed, ...updates], sources)
    .filter((buffer) => drafts.has(buffer) && !buffer.shape.includes(0))
    .map((buffer) => (drafts.get(buffer) as Draft).finish());
  return ['bind', 'run'].flatMap((phase) => kernels.filter((kernel) => kernel.phase === phase));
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
  const { program, contractions } = orderProgram(simplify(source), planner);
  const fused = fuse(program, target.stagesBorders);
  const { inputs, outputs } = fused;
  const byName = new Map(inputs.map((buffer) => [buffer.name, buffer]));
  const updates = fused.updates.map((next) => [next, byName.get(next.name) as Buffer] as const);
  const kernels = commitState(
    sequence(fused).flatMap((kernel) => target.split?.(kernel) ?? kernel),
    updates,
  );
  chooseLayouts(kernels, target.cost);
  const dims = openDimsOf(inputs.flatMap((buffer) => buffer.shape));
  return { kernels, chains: formChains(kernels, target.chains), inputs, outputs, dims, contractions };
}
