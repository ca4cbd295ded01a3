/** Orders each contraction in a semiring, and replaces it by its steps. The passes after this meet only + and x. */

import { indicesIn } from '../../ir/node.js';
import { nodesOf, type Program, rewrite } from '../../ir/program.js';
import { asOrdinary } from '../../ir/semiring.js';
import { inSteps, networkOf } from '../../ir/semiring-steps.js';
import { hoisting } from './hoist.js';
import type { OrderedContraction, OrderedProgram, Planner } from './order.js';

export function orderSemirings(source: Program, planner: Planner): OrderedProgram {
  const nodes = nodesOf(source);
  const contractions: OrderedContraction[] = [];
  if (!nodes.some((node) => node.kind === 'semiring')) return { program: source, contractions };
  const { known } = hoisting(nodes);
  const program = rewrite(source, (node, original) => {
    if (node.kind !== 'semiring' || original.kind !== 'semiring') return node;
    const network = networkOf(node);
    const order = node.order ?? planner({ ...network, constant: original.operands.map(({ node }) => known.has(node)) });
    const labelled = {
      network,
      indices: indicesIn(node.operands),
      windows: new Map(),
      operandWindows: [],
      resultWindows: [],
    };
    contractions.push({ node: asOrdinary(node), labelled, order });
    return inSteps(node, order).result;
  });
  return { program, contractions };
}
