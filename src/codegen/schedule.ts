/** From a program to a list of fused kernels, for any target. */

import { EinloomError } from '../ir/errors.js';
import type { Program } from '../ir/program.js';
import { simplify } from '../ir/simplify.js';
import { formatShape, openDimsOf } from '../ir/size.js';
import type { Order } from '../plan/network.js';
import { type Chain, type ChainPolicy, formChains } from './chains.js';
import { shareEnvironments } from './environments.js';
import { fuse } from './fuse.js';
import type { Buffer, Kernel, Schedule } from './kernel.js';
import { chooseLayouts } from './layout.js';
import { mergeProducts } from './merging.js';
import { type OrderedContraction, orderProgram, type Planner } from './order.js';
import { sequence } from './sequence.js';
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

/** What a pass has left: at first a program, and from fusion on a list of kernels. */
export type Stage = { readonly pass: string } & (
  | { readonly program: Program; readonly source: Program }
  | { readonly kernels: readonly Kernel[] }
);

const observers = new Set<(stage: Stage) => void>();

/** Shows each stage of each compilation to `observer`, until the function that this gives is called. */
export function observePasses(observer: (stage: Stage) => void): () => void {
  observers.add(observer);
  return () => observers.delete(observer);
}

function report(stage: Stage): void {
  for (const observer of observers) observer(stage);
}

/** The passes meet most networks several times: in each layer of a model, and in each trial of a merge. */
function remembering(planner: Planner): Planner {
  const orders = new Map<string, Order>();
  return (network) => {
    if (network.inputs.length < 3) return planner(network);
    const key = JSON.stringify(network);
    if (!orders.has(key)) orders.set(key, planner(network));
    return orders.get(key) as Order;
  };
}

/** The passes from program to program. After them each contraction has one or two operands. */
function optimize(source: Program, planner: Planner): { program: Program; contractions: OrderedContraction[] } {
  const after = (pass: string, program: Program): Program => {
    report({ pass, program, source });
    return program;
  };
  after('tracing', source);
  const shared = after('sharing environments', shareEnvironments(source, planner));
  const simplified = after('simplifying', simplify(shared));
  const merged = after('merging', mergeProducts(simplified, planner));
  const ordered = orderProgram(merged, planner);
  after('ordering', ordered.program);
  return ordered;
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
  const { program, contractions } = optimize(source, remembering(planner));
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
  return { kernels, chains, inputs, outputs, dims, contractions };
}
