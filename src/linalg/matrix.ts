/** Row-major f64 matrices and views of them. The algorithms keep vectors in rows, where they are contiguous. */
import { scale, zeros } from './vector.js';

export interface Matrix {
  readonly data: Float64Array;
  readonly rows: number;
  readonly columns: number;
  readonly offset: number;
  readonly stride: number;
}

/** The side of the squares in which a transpose stays in cache. */
const TILE = 16;
/** From this length, `set` on a subarray is quicker than a loop. */
const LONG_RUN = 48;

export function matrix(rows: number, columns: number, data = zeros(rows * columns)): Matrix {
  return { data, rows, columns, offset: 0, stride: columns };
}

const NO_DATA = new Float64Array(0);

/** Stands for vectors that are not wanted. */
export const noVectors = (rows: number): Matrix => matrix(rows, 0, NO_DATA);

export function identity(rows: number, columns = rows): Matrix {
  const result = matrix(rows, columns);
  for (let i = 0; i < Math.min(rows, columns); i++) result.data[i * columns + i] = 1;
  return result;
}

/** Where an entry is in `data`. */
export function at(a: Matrix, row: number, column = 0): number {
  return a.offset + row * a.stride + column;
}

/** A block that shares its data with `a`. By default it reaches the last row and column. */
export function view(
  a: Matrix,
  row: number,
  column: number,
  rows = a.rows - row,
  columns = a.columns - column,
): Matrix {
  return { data: a.data, rows, columns, offset: at(a, row, column), stride: a.stride };
}

export function rowOf(a: Matrix, row: number): Float64Array {
  return a.data.subarray(at(a, row), at(a, row, a.columns));
}

export function copyRow(from: Matrix, row: number, to: Matrix, toRow: number): void {
  const source = at(from, row);
  const target = at(to, toRow);
  if (from.columns >= LONG_RUN) to.data.set(rowOf(from, row), target);
  else for (let j = 0; j < from.columns; j++) to.data[target + j] = from.data[source + j];
}

/** Copies into the top left corner of `to`. */
export function copy(from: Matrix, to = matrix(from.rows, from.columns)): Matrix {
  for (let i = 0; i < from.rows; i++) copyRow(from, i, to, i);
  return to;
}

export function transpose(from: Matrix, to = matrix(from.columns, from.rows)): Matrix {
  const { data, rows, columns, offset, stride } = from;
  const target = to.data;
  for (let top = 0; top < rows; top += TILE) {
    const bottom = Math.min(top + TILE, rows);
    for (let j = 0; j < columns; j++) {
      const start = at(to, j);
      for (let i = top; i < bottom; i++) target[start + i] = data[offset + i * stride + j];
    }
  }
  return to;
}

export function selectRows(a: Matrix, rows: ArrayLike<number>): Matrix {
  const result = matrix(rows.length, a.columns);
  for (let i = 0; i < rows.length; i++) copyRow(a, rows[i], result, i);
  return result;
}

/** Not a view, though it shares the data of `a`, which must not be one either. */
export function leadingRows(a: Matrix, count: number): Matrix {
  return matrix(count, a.columns, a.data.subarray(0, count * a.columns));
}

export function swapRows(a: Matrix, xRow: number, yRow: number): void {
  const { data, columns } = a;
  const first = at(a, xRow);
  const second = at(a, yRow);
  for (let j = 0; j < columns; j++) {
    const x = data[first + j];
    data[first + j] = data[second + j];
    data[second + j] = x;
  }
}

export function scaleRow(factor: number, a: Matrix, row: number): void {
  scale(factor, a.data, at(a, row), a.columns);
}

/** Replaces rows x and y by `cosine x + sine y` and `cosine y - sine x`. */
export function rotateRows(a: Matrix, xRow: number, yRow: number, cosine: number, sine: number): void {
  const { data } = a;
  let i = at(a, xRow);
  let j = at(a, yRow);
  const end = i + a.columns;
  // Two columns at a time, and `| 0` to spare the tests for overflow: this is half the time of a small `eigh`.
  for (; i < end - 1; i = (i + 2) | 0, j = (j + 2) | 0) {
    const x0 = data[i];
    const y0 = data[j];
    const x1 = data[(i + 1) | 0];
    const y1 = data[(j + 1) | 0];
    data[i] = cosine * x0 + sine * y0;
    data[j] = cosine * y0 - sine * x0;
    data[(i + 1) | 0] = cosine * x1 + sine * y1;
    data[(j + 1) | 0] = cosine * y1 - sine * x1;
  }
  if (i === end) return;
  const x = data[i];
  data[i] = cosine * x + sine * data[j];
  data[j] = cosine * data[j] - sine * x;
}

/** A copy with zeros above the diagonal. An entry takes `parts` numbers. */
export function lowerTriangle(a: Matrix, parts = 1): Matrix {
  const result = copy(a);
  for (let i = 0; i < a.rows; i++) result.data.fill(0, at(result, i, parts * (i + 1)), at(result, i + 1));
  return result;
}

export function blockDiagonal(...blocks: Matrix[]): Matrix {
  const total = (size: 'rows' | 'columns') => blocks.reduce((sum, block) => sum + block[size], 0);
  const result = matrix(total('rows'), total('columns'));
  let corner = result;
  for (const block of blocks) corner = view(copy(block, corner), block.rows, block.columns);
  return result;
}
