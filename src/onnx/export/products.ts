/** A sum of products of two labeled values as a MatMul, in the arrangement that moves the fewest elements. */

import type { Arithmetic } from './arithmetic.js';
import {
  among,
  countOf,
  cutAround,
  type Group,
  groupsOf,
  type Labeled,
  labeled,
  sameOrder,
  without,
} from './labeled.js';
import { arranged, isConstant } from './layout.js';

/** A stack of products is slow if each has fewer columns than this, and it is then better to transpose. */
export const MIN_COLUMNS = 16;

/** `left[...stack, rows, summed] * right[...stack, summed, columns]`. Either may lack an axis of the stack. */
interface Arrangement {
  readonly left: Labeled;
  readonly right: Labeled;
  readonly stack: readonly Group[];
  readonly rows: Group;
  readonly summed: Group;
  readonly columns: Group;
}

/** The axes of a value, with only these of its indices. */
const axesWith = (value: Labeled, indices: Group): Group[] =>
  cutAround(groupsOf(value), indices).filter((group) => among(group, indices).length > 0);

/**
 * With `main` on the left, and then on the right if it can stay as it is there. `free` are the indices of `other`
 * alone.
 */
function arrangementsOf(main: Labeled, other: Labeled, free: Group, indices: Group): Arrangement[] {
  const summed = among(main.order, indices);
  const batch = without(among(main.order, other.order), summed);
  const rows = without(main.order, other.order);
  const own = groupsOf(main);
  const asLeft = { left: main, right: other, stack: axesWith(main, batch), rows, summed, columns: free };
  const isReady = batch.length === 0 && own.length > 2 && sameOrder(own[own.length - 1], summed);
  if (isReady) return [{ ...asLeft, stack: own.slice(0, -2), rows: own[own.length - 2] }];
  const leading = main.order.slice(0, main.order.indexOf(summed[0]));
  const columns = without(main.order, [...leading, ...summed, ...batch]);
  const stack = cutAround(axesWith(main, without(main.order, [...summed, ...columns])), batch);
  const isNarrow = countOf(columns) < MIN_COLUMNS && without(leading, batch).length > 0;
  return isNarrow ? [asLeft] : [asLeft, { left: other, right: main, stack, rows: free, summed, columns }];
}

/** The operands with each index that only one of them has summed away, and the indices that are left to sum. */
export function presummed(math: Arithmetic, a: Labeled, b: Labeled, indices: Group) {
  const shared = among(among(a.order, b.order), indices);
  return {
    a: math.sum(a, without(indices, b.order)),
    b: math.sum(b, without(among(indices, b.order), shared)),
    shared,
  };
}

/** The product, summed over `indices`. Indices that come from a constant follow the order of `result`. */
export function multiplied(math: Arithmetic, first: Labeled, second: Labeled, indices: Group, result: Group): Labeled {
  const { graph } = math;
  const { a, b, shared } = presummed(math, math.value(first), math.value(second), indices);
  if (shared.length === 0) return math.apply('Mul', a, b);
  const around = (main: Labeled, other: Labeled): Arrangement[] => {
    const free = without(other.order, main.order);
    return arrangementsOf(main, other, isConstant(graph, other) ? among(result, free) : free, shared);
  };
  const moved = (value: Labeled, groups: readonly Group[]): number =>
    isConstant(graph, value) || sameOrder(value.order, among(groups.flat(), value.order)) ? 0 : countOf(value.order);
  const costOf = ({ left, right, stack, rows, summed, columns }: Arrangement): number => {
    const order = [...stack.flat(), ...rows, ...columns];
    const movedLater = sameOrder(order, among(result, order)) ? 0 : countOf(order);
    return moved(left, [...stack, rows, summed]) + moved(right, [...stack, summed, columns]) + movedLater;
  };
  const varying = [a, b].filter((value) => !isConstant(graph, value));
  const candidates = (varying.length > 0 ? varying : [a]).flatMap((main) => around(main, main === a ? b : a));
  const [{ left, right, stack, rows, summed, columns }] = candidates.toSorted((p, q) => costOf(p) - costOf(q));
  const operand = (value: Labeled, ...matrix: Group[]): string => {
    const own = stack.map((group) => among(group, value.order));
    return arranged(graph, value, value === right && own.flat().length === 0 ? matrix : [...own, ...matrix]);
  };
  const name = graph.node('MatMul', [operand(left, rows, summed), operand(right, summed, columns)]);
  return labeled(name, math.type, [...stack, rows, columns]);
}
