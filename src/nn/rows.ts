/**
 * Looks up rows of a table that is a contraction, without forming the table. A row's number is split into digits, one
 * for each index in the table's first axis, and each digit picks a slice of the factors that have that index.
 *
 * For `T[(a b), j] = sum_r U[a, r] V[b, r, j]` with 10 values of `b`, row 37 is `sum_r U[3, r] V[7, r, j]`.
 */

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
  const hasDigit = (indexMap: IndexMap): boolean => indexMap.terms.some(({ index }) => digits.includes(index));
  const picksSlices = ({ node, axes }: Operand): boolean =>
    axes.every((indexMap, at) => !hasDigit(indexMap) || plainIndex(indexMap)?.size === node.shape[at]);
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
    const kept = operand.axes.filter((indexMap) => !lookups.has(plainIndex(indexMap)));
    if (kept.length === operand.axes.length) return operand;
    const indices = [...batch, ...indicesOf(kept)];
    const subscripts = operand.axes.map((indexMap) => lookups.get(plainIndex(indexMap)) ?? indexMap);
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
