/** The sparse part of a weight: which entries of a matrix it keeps, how they are stored, and how they are applied. */

import type { Tensor } from '../../../base/tensor.js';
import { add, cast } from '../../../ops/elementwise.js';
import { gather, scatterAdd } from '../../../ops/lookup.js';
import { pad } from '../../../ops/pad.js';
import { matmul } from '../../../ops/products.js';
import { iota } from '../../../ops/rearrange.js';
import { filledIn, productByLookups, RUN_COST, RUN_LENGTHS, type SparseMatrix } from '../../../ops/sparse.js';
import { denseOf, positionsOf, productBySelection } from '../../../ops/two-of-four.js';
import { Traced } from '../../../runtime/trace/traced.js';
import type { WeightInfo } from '../../layer.js';
import type { Scope } from '../../scope.js';

export type Mask =
  | { readonly kind: 'unstructured'; readonly density: number }
  | { readonly kind: '2:4' }
  | { readonly kind: 'rows'; readonly rows: readonly number[] };

/** One term of a weight. */
export interface WeightTerm {
  readonly whole: Traced;
  multiply(x: Traced): Traced;
  lookUp(ids: Traced): Traced;
}

/** Values with their positions: whole rows, or runs within columns as in a `SparseMatrix`. */
export interface SparsePart {
  readonly name: string;
  readonly values: Tensor;
  readonly rows: Tensor;
  readonly columns?: Tensor;
  /** Whether the rows are two of every four, and so can be stored in two bits each. */
  readonly isTwoOfFour?: boolean;
}

interface ColumnRun {
  readonly column: number;
  readonly rows: readonly number[];
}

const range = (length: number): number[] => Array.from({ length }, (_, at) => at);
const integers = (list: readonly number[]): Tensor => ({ data: Int32Array.from(list), shape: [list.length] });

/** How many values the mask keeps. */
export function keptCount(mask: Mask, { inputs, outputs }: WeightInfo): number {
  if (mask.kind === 'unstructured') return Math.round(mask.density * inputs * outputs);
  if (mask.kind === 'rows') return mask.rows.length * outputs;
  return (2 * Math.floor(inputs / 4) + Math.min(2, inputs % 4)) * outputs;
}

function packed(name: string, { data, shape: [, width] }: Tensor, runs: readonly ColumnRun[]): SparsePart {
  const shape = [runs.length, runs[0].rows.length];
  const values = Float32Array.from(runs.flatMap(({ column, rows }) => rows.map((row) => data[row * width + column])));
  return { name, values: { data: values, shape }, rows: { ...integers(runs.flatMap(({ rows }) => rows)), shape } };
}

/** For each column, its rows among the `count` largest magnitudes of the matrix. Earlier entries win ties. */
function largest({ data, shape: [, width] }: Tensor, count: number): number[][] {
  const sorted = data.map(Math.abs).sort();
  const threshold = sorted[data.length - count];
  let ties = sorted.lastIndexOf(threshold) + 1 - (data.length - count);
  const lists = range(width).map((): number[] => []);
  for (let at = 0; at < data.length; at++) {
    const size = Math.abs(data[at]);
    if (size > threshold || (size === threshold && ties-- > 0)) lists[at % width].push(Math.floor(at / width));
  }
  return lists;
}

/**
 * Stores each column's entries as runs of one length, and those left over singly. `toSparse` is not used, since it
 * fills runs up with zeros, which would train and be counted.
 */
function inRuns(matrix: Tensor, lists: readonly number[][]): SparsePart[] {
  const cost = (size: number): number =>
    lists.reduce((sum, { length }) => sum + RUN_COST * (Math.floor(length / size) + (length % size)), 0);
  const size = RUN_LENGTHS.reduce((best, next) => (cost(next) < cost(best) ? next : best));
  const runs = lists.flatMap((rows, column) =>
    range(Math.floor(rows.length / size)).map((at) => ({ column, rows: rows.slice(at * size, (at + 1) * size) })),
  );
  const singles = lists.flatMap((rows, column) =>
    rows.slice(rows.length - (rows.length % size)).map((row) => ({ column, rows: [row] })),
  );
  return Object.entries({ sparse: runs, singles })
    .filter(([, list]) => list.length > 0)
    .map(([name, list]) => ({ ...packed(name, matrix, list), columns: integers(list.map(({ column }) => column)) }));
}

function twoOfFour(matrix: Tensor): SparsePart {
  const [height, width] = matrix.shape;
  const groups = range(Math.ceil(height / 4)).map((at) => range(Math.min(4, height - 4 * at)).map((k) => 4 * at + k));
  const runs = range(width).map((column) => {
    const size = (row: number): number => Math.abs(matrix.data[row * width + column]);
    return {
      column,
      rows: groups.flatMap((rows) =>
        rows
          .toSorted((a, b) => size(b) - size(a))
          .slice(0, 2)
          .sort((a, b) => a - b),
      ),
    };
  });
  return { ...packed('sparse', matrix, runs), isTwoOfFour: height % 4 === 0 };
}

/** What the mask keeps of a matrix. */
export function masked(matrix: Tensor, mask: Mask, layer: WeightInfo): SparsePart[] {
  const count = keptCount(mask, layer);
  if (count === 0) return [];
  if (mask.kind === 'unstructured') return inRuns(matrix, largest(matrix, count));
  if (mask.kind === '2:4') return [twoOfFour(matrix)];
  const rows = integers(mask.rows);
  return [{ name: 'sparse', values: gather(matrix, rows), rows }];
}

function rowsTerm(values: Traced, rows: Traced, inputs: number): WeightTerm {
  // Slot 0 is a row of zeros, for the tokens that keep none.
  const slots = cast(scatterAdd(add(iota(rows.shape[0]), 1), rows, inputs), 'i32');
  return {
    whole: scatterAdd(values, rows, inputs),
    multiply: (x) => matmul(gather(x, rows, { axis: -1 }), values),
    lookUp: (ids) => gather(pad(values, [[1, 0], 0]), gather(slots, ids)),
  };
}

function runsTerm({ shape, values, rows, columns }: SparseMatrix<Traced>): WeightTerm {
  const whole = new Traced(filledIn(shape, values.node, rows.node, columns?.node));
  const multiply = (x: Traced) => new Traced(productByLookups(shape, x.node, values.node, rows.node, columns?.node));
  return { whole, multiply, lookUp: (ids) => gather(whole, ids) };
}

/** For a large batch, a model rebuilds the whole weight instead. */
function twoOfFourTerm(values: Traced, positions: Traced): WeightTerm {
  const whole = new Traced(denseOf(values.node, positions.node));
  const multiply = (x: Traced): Traced => new Traced(productBySelection(x.node, values.node, positions.node));
  return { whole, multiply, lookUp: (ids) => gather(whole, ids) };
}

/** Declares a sparse part's values, which train, and its positions, which do not. */
export function declareTerm(scope: Scope, sparse: SparsePart, { shape, inputs }: WeightInfo): WeightTerm {
  const own = scope.at(sparse.name);
  const values = own.parameter('values', sparse.values);
  if (sparse.isTwoOfFour) return twoOfFourTerm(values, own.parameter('rows', positionsOf(sparse.rows)));
  const rows = own.parameter('rows', sparse.rows);
  if (rows.shape.length === 1) return rowsTerm(values, rows, inputs);
  const columns = sparse.columns && own.parameter('columns', sparse.columns);
  return runsTerm({ shape: [...shape], values, rows, columns });
}
