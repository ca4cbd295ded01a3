/**
 * The passes from program to program. In: a program as it was traced or parsed, whose contractions may have any number
 * of operands. Out: one with the same results, in which each contraction has one or two.
 *
 * 1. `environments.ts` gives a large contraction and its gradients one tree.
 * 2. `ir/simplify.ts` drops dead code and common subexpressions.
 * 3. `merging.ts` removes the user's brackets where that saves work.
 * 4. `order.ts` replaces each contraction by the pairwise steps that the planner chooses.
 * 5. `complex.ts` rewrites complex arithmetic as real. A complex input or result gets a last axis for its two parts.
 */

import type { Program } from '../../ir/program.js';
import { simplify } from '../../ir/simplify.js';
import type { Order } from '../../plan/network.js';
import { report } from '../stages.js';
import { lowerComplex } from './complex.js';
import { shareEnvironments } from './environments.js';
import { mergeProducts } from './merging.js';
import { type OrderedContraction, orderProgram, type Planner } from './order.js';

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

export interface OrderedProgram {
  readonly program: Program;
  /** The order that each contraction was given, for explanations. */
  readonly contractions: OrderedContraction[];
}

/** The passes up to ordering, which leave the types of the inputs and results as they are. */
export function orderContractions(source: Program, search: Planner): OrderedProgram {
  const planner = memoized(search);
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

export function optimize(source: Program, search: Planner): OrderedProgram {
  const ordered = orderContractions(source, search);
  const program = lowerComplex(ordered.program);
  if (program !== ordered.program) report({ pass: 'lowering complex numbers', program, source: program });
  return { ...ordered, program };
}
