/**
 * Estimates what a program costs in the order that its hints lead to, as a function of its open dimensions.
 * `runtime/variants.ts` compares such costs to decide whether other sizes call for another order.
 */
import { childrenOf, isViewNode, type Node } from '../../ir/node.js';
import { allNodesOf, nodesOf, type Program } from '../../ir/program.js';
import { evaluate, monomials, polynomial, product, type Size, times } from '../../ir/size.js';
import { hoisting, loopSizesOf } from './hoist.js';
import { optimize } from './optimize.js';
import type { Planner } from './order.js';

type DimValues = ReadonlyMap<string, number>;

export interface OrderCost {
  /** The multiply-adds of one run, and the elements that it computes. */
  work(dims: DimValues): number;
  /** The elements of its largest tensor. */
  largest(dims: DimValues): number;
}

/** With fewer factors than this, a product has only one order. */
const FACTORS_FOR_A_CHOICE = 3;

/** Whether other sizes could call for another order. It errs toward yes, and plans nothing. */
export function orderDependsOnSizes(program: Program): boolean {
  const factors = new Map<Node, number>();
  for (const node of allNodesOf(program)) {
    const count =
      'operands' in node
        ? childrenOf(node).reduce((sum, child) => sum + (factors.get(child) as number), 0)
        : Math.min(node.shape.length, 1);
    if (count >= FACTORS_FOR_A_CHOICE && loopSizesOf(node).some((size) => typeof size !== 'number')) return true;
    factors.set(node, count);
  }
  return false;
}

const isHeld = (node: Node): boolean => !isViewNode(node);

function workOf(program: Program): Size {
  const nodes = nodesOf(program);
  const { known } = hoisting(nodes);
  const computed = nodes.filter((node) => isHeld(node) && !known.has(node) && node.kind !== 'input');
  const counts = computed.flatMap((node) =>
    node.kind === 'scan' ? [times(node.length, workOf(node.body))] : [product(node.shape), product(loopSizesOf(node))],
  );
  return polynomial(counts.flatMap(monomials));
}

/** The cost of the order that the planner chooses for the program's hints. */
export function orderCostOf(source: Program, planner: Planner): OrderCost {
  const { program } = optimize(source, planner);
  const work = workOf(program);
  const volumes = allNodesOf(program)
    .filter(isHeld)
    .map((node) => product(node.shape));
  return {
    work: (dims) => evaluate(work, dims),
    largest: (dims) => volumes.reduce<number>((most, volume) => Math.max(most, evaluate(volume, dims)), 0),
  };
}
