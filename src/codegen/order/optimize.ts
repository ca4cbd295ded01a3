/**
 * The passes from program to program. In: a program as it was traced or parsed, whose contractions may have any number
 * of operands. Out: one with the same results, in which each contraction has one or two.
 *
 * 1. `loops.ts` moves work out of each scan, and puts its body through these same passes.
 * 2. `semirings.ts` orders each contraction in a semiring, and spells its steps out in ordinary nodes.
 * 3. `environments.ts` gives a large contraction and its gradients one tree.
 * 4. `ir/simplify.ts` drops dead code and common subexpressions.
 * 5. `merging.ts` removes the user's brackets where that saves work.
 * 6. `order.ts` replaces each contraction by the pairwise steps that the planner chooses.
 * 7. `complex.ts` rewrites complex arithmetic as real. A complex input or result gets a last axis for its two parts.
 */

import type { Program } from '../../ir/program.js';
import { simplify } from '../../ir/simplify.js';
import type { Order } from '../../plan/network.js';
import { report } from '../stages.js';
import { lowerComplex } from './complex.js';
import { shareEnvironments } from './environments.js';
import { optimizeLoops } from './loops.js';
import { mergeProducts } from './merging.js';
import { type OrderedContraction, type OrderedProgram, orderProgram, type Planner } from './order.js';
import { orderSemirings } from './semirings.js';

/** The passes meet most networks several times: in each layer of a model, and in each trial of a merge. */
function memoized(planner: Planner): Planner {
  const orders = new Map<string, Order>();
  return (network) => {
    if (network.inputs.length < 3) return planner(network);
    const key = JSON.stringify(network);
    if (!orders.has(key)) orders.set(key, planner(network));
    return orders.get(key) as Order;
  };
}

/** `after` is shown what each pass leaves. */
function runPasses(
  source: Program,
  planner: Planner,
  after?: (pass: string, program: Program) => void,
): OrderedProgram {
  const contractions: OrderedContraction[] = [];
  const recording = (optimized: OrderedProgram): Program => {
    for (const contraction of optimized.contractions) contractions.push(contraction);
    return optimized.program;
  };
  const passes: Record<string, (program: Program) => Program> = {
    tracing: (program) => program,
    'optimizing loops': (program) => optimizeLoops(program, (body) => recording(runPasses(body, planner))),
    'ordering semirings': (program) => recording(orderSemirings(program, planner)),
    'sharing environments': (program) => shareEnvironments(program, planner),
    simplifying: simplify,
    merging: (program) => mergeProducts(program, planner),
    ordering: (program) => recording(orderProgram(program, planner)),
  };
  let program = source;
  for (const [name, pass] of Object.entries(passes)) {
    program = pass(program);
    after?.(name, program);
  }
  return { program, contractions };
}

/** The passes up to ordering, which leave the types of the inputs and results as they are. */
export function orderContractions(source: Program, planner: Planner): OrderedProgram {
  return runPasses(source, memoized(planner), (pass, program) => report({ pass, program, source }));
}

export function optimize(source: Program, search: Planner): OrderedProgram {
  const ordered = orderContractions(source, search);
  const program = lowerComplex(ordered.program);
  if (program !== ordered.program) report({ pass: 'lowering complex numbers', program, source: program });
  return { ...ordered, program };
}
