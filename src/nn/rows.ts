/** Rows of a table that is a contraction, from the slices of its factors that each id picks. The table is never formed. */

import { cast, contract, gather, range } from '../ir/build.js';
import {
  groupMembers,
  type Index,
  type IndexMap,
  indicesFor,
  indicesOf,
  plain,
  plainIndex,
  volume,
} from '../ir/index-map.js';
import type { ContractNode, Node, Operand } from '../ir/node.js';
import { atMost } from '../ir/size.js';
import { gather as gatherRows } from '../ops/lookup.js';
import { Traced } from '../runtime/trace/traced.js';

/** The indices that are the digits of a row's number, if each of them picks slices and does nothing else. */
function digitsOf({ operands, result: [rows, ...others], shape }: ContractNode): Index[] | undefined {
  const digits = indicesOf([rows]);
  const hasDigit = (axis: IndexMap): boolean => axis.terms.some(({ index }) => digits.includes(index));
  const picksSlices = ({ node, axes }: Operand): boolean =>
    axes.every((axis, at) => !hasDigit(axis) || plainIndex(axis)?.size === node.shape[at]);
  const isNumbering = groupMembers(rows, volume(digits)) !== undefined && atMost(shape[0], volume(digits));
  const isRead = operands.some(({ axes }) => axes.some(hasDigit));
  return isNumbering && isRead && !others.some(hasDigit) && operands.every(picksSlices) ? digits : undefined;
}

/** One digit of each id. A table needs no integer division, and refuses the ids of the padding. */
function digitOf({ result, shape }: ContractNode, digit: Index, ids: Traced): Node {
  const table = contract([{ node: range(digit.size, 'i32'), axes: [plain(digit)] }], [result[0]], [shape[0]]);
  return gatherRows(new Traced(cast(table, 'i32')), ids).node;
}

function rowsOf(table: ContractNode, digits: readonly Index[], ids: Traced): Traced {
  const batch = indicesFor(ids.shape, [...'abcdefgh']);
  const lookups = new Map<Index | undefined, Operand>(
    digits.map((digit) => [digit, { node: digitOf(table, digit, ids), axes: batch.map(plain) }]),
  );
  const operands = table.operands.map((operand): Operand => {
    const kept = operand.axes.filter((axis) => !lookups.has(plainIndex(axis)));
    if (kept.length === operand.axes.length) return operand;
    const indices = [...batch, ...indicesOf(kept)];
    const subscripts = operand.axes.map((axis) => lookups.get(plainIndex(axis)) ?? axis);
    return { node: gather(operand.node, subscripts, indices), axes: indices.map(plain) };
  });
  const result = [...batch.map(plain), ...table.result.slice(1)];
  return new Traced(contract(operands, result, [...ids.shape, ...table.shape.slice(1)]));
}

/** `gather(table, ids)` through the table's factors, if it is a contraction that allows it. */
export function factoredLookUp({ node }: Traced): ((ids: Traced) => Traced) | undefined {
  if (node.kind !== 'contract') return undefined;
  const digits = digitsOf(node);
  return digits && ((ids) => rowsOf(node, digits, ids));
}
