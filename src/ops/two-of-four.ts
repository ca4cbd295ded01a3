/**
 * Matrices that keep two of every four rows of each column. Which two, in four bits, is a *code* of type i4: its value
 * says which row of the four the first of the pair is in, and its magnitude which the second is in. So the products
 * here need only comparisons, and look nothing up.
 */
import type { StoredTensor, Tensor } from '../base/tensor.js';
import { contract, map, range, view } from '../ir/build.js';
import { affine, group, type Index, type IndexMap, indicesFor, plain } from '../ir/index-map.js';
import type { Node } from '../ir/node.js';
import { times } from '../ir/size.js';
import { toStored } from './stored.js';

export const GROUP = 4;

/** By the first row of the pair, and then the second. */
const CODES = [
  [0, -1, -2, -3],
  [0, 0, 2, 3],
  [0, 0, 0, 4],
];

/** The codes, `[groups, columns]`, from the rows of each column's values, which ascend two to a group. */
export function positionsOf({ data: rows, shape: [columns, length] }: Tensor): StoredTensor {
  const groups = length / 2;
  const codes = new Int32Array(groups * columns);
  for (let at = 0; at < codes.length; at++)
    codes[(at % groups) * columns + Math.floor(at / groups)] = CODES[rows[2 * at] % GROUP][rows[2 * at + 1] % GROUP];
  return toStored({ data: codes, shape: [groups, columns] }, 'i4');
}

/** For each code, the one of four options that the first of its pair is at, and likewise the second. */
function chosen(codes: Node, options: readonly (Node | number)[]): Node[] {
  const amongThree = (key: Node, low: number, high: number, [a, b, c]: readonly (Node | number)[]): Node =>
    map('where', map('less', key, low), a, map('where', map('less', key, high), b, c));
  return [amongThree(codes, 0, 4, options), amongThree(map('abs', codes), 2, 3, options.slice(1))];
}

const every = (step: number, index: Index, offset: number): IndexMap => affine([{ index, coefficient: step }], offset);

/** The first and the second value of each pair, over some indices. */
function pairsOf(values: Node, quad: Index, column: Index, indices: readonly Index[]): Node[] {
  return [0, 1].map((member) => view(values, [plain(column), every(2, quad, member)], indices));
}

/** The dense matrix. A product that reads it forms one block of it at a time. */
export function denseOf(values: Node, positions: Node): Node {
  const [quad, column] = indicesFor(positions.shape, ['quad', 'column']);
  const row = { name: 'row', size: GROUP };
  const all = [quad, row, column];
  const rows = view(range(GROUP, values.dtype === 'f64' ? 'f64' : 'f32'), [plain(row)], all);
  const [isFirst, isSecond] = chosen(view(positions, [quad, column].map(plain), all), [0, 1, 2, 3]).map((at) =>
    map('equal', at, rows),
  );
  const [first, second] = pairsOf(values, quad, column, all);
  const entries = map('where', isFirst, first, map('where', isSecond, second, 0));
  return contract(
    [{ node: entries, axes: all.map(plain) }],
    [group([quad, row]), plain(column)],
    [times(quad.size, GROUP), column.size],
  );
}

/** The product in which each value selects its input from the four of its group. */
export function productBySelection(x: Node, values: Node, positions: Node): Node {
  const batch = indicesFor(x.shape.slice(0, -1));
  const [quad, column] = indicesFor(positions.shape, ['quad', 'column']);
  const all = [...batch, column, quad];
  const inputs = [0, 1, 2, 3].map((row) => view(x, [...batch.map(plain), every(GROUP, quad, row)], all));
  const selected = chosen(view(positions, [quad, column].map(plain), all), inputs);
  const [first, second] = pairsOf(values, quad, column, all).map((value, member) =>
    map('mul', value, selected[member]),
  );
  return contract([{ node: map('add', first, second), axes: all.map(plain) }], [...batch, column].map(plain));
}
