import { expect } from 'vitest';
import {
  add,
  complex,
  div,
  type Expression,
  einsum,
  mul,
  norm,
  randomNormal,
  sub,
  type Tensor,
} from '../../src/index.js';

export const random = (shape: readonly number[], seed = 0): Tensor => randomNormal(shape, { seed, dtype: 'f64' });

export const randomFactors = (shapes: number[][], seed = 0): Tensor[] =>
  shapes.map((shape, at) => random(shape, 100 * seed + at + 1));

export const planted = (expression: Expression, shapes: number[][], seed = 0): Tensor =>
  einsum(expression, ...randomFactors(shapes, seed));

export const normOf = (x: Tensor): number => norm(mul(x, { data: Float64Array.of(1), shape: [] })).data[0];

/** Adds noise whose norm is this fraction of the tensor's. */
export function noisy(x: Tensor, level: number, seed = 99): Tensor {
  const noise = random(x.shape, seed);
  return add(x, mul(div(noise, normOf(noise)), level * normOf(x)));
}

export function distance(found: Tensor, expected: Tensor): number {
  expect(found.shape).toEqual(expected.shape);
  return normOf(sub(found, expected)) / (normOf(expected) || 1);
}

/** Sees the tensor as a matrix whose columns are its last axis. */
export function expectOrthonormalColumns({ data, shape }: Tensor): void {
  const columns = shape[shape.length - 1];
  const matrix = { data, shape: [data.length / columns, columns] };
  const gram = einsum('ir,is->rs', matrix, matrix).data;
  expect(Math.max(...Array.from(gram, (value, at) => Math.abs(value - Number(at % (columns + 1) === 0))))).toBeLessThan(
    1e-12,
  );
}

export const refusal = (code: string, message: RegExp) =>
  expect.objectContaining({ code, message: expect.stringMatching(message) });

export const randomComplex = (shape: readonly number[], seed = 0): Tensor =>
  complex(random(shape, seed), random(shape, seed + 0.5));

/** Shapes in a few characters: `'8,3 7,3'` is `[[8, 3], [7, 3]]`. */
export const shapesFrom = (text: string): number[][] => text.split(' ').map((shape) => shape.split(',').map(Number));
