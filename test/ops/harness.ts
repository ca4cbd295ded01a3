import { expect } from 'vitest';
import { compile, dim, EinloomError, randomNormal, type Size, type Tensor, type Value } from '../../src/index.js';

export type Op = (...values: Value[]) => Value;

export const random = (shape: number[], seed = 0): Tensor => randomNormal(shape, { seed, dtype: 'f64' });

/** Every position of a shape, in row-major order. */
export function positions(shape: readonly number[]): number[][] {
  return shape.reduce<number[][]>(
    (all, size) => all.flatMap((head) => Array.from({ length: size }, (_, at) => [...head, at])),
    [[]],
  );
}

export function tabulate(shape: number[], element: (at: number[]) => number): Tensor {
  return { data: Float64Array.from(positions(shape), element), shape };
}

export function read({ data, shape }: Tensor, at: readonly number[], outside = 0): number {
  if (at.some((position, axis) => position < 0 || position >= shape[axis])) return outside;
  return data[at.reduce((offset, position, axis) => offset * shape[axis] + position, 0)];
}

export const total = (values: readonly number[]): number => values.reduce((a, b) => a + b, 0);

export const sumOver = (shape: number[], term: (at: number[]) => number): number => total(positions(shape).map(term));

export function expectClose(actual: Tensor, expected: Tensor, label = '', tolerance = 1e-9): void {
  expect(actual.shape, label).toEqual(expected.shape);
  const agrees = (value: number, at: number): boolean =>
    Object.is(actual.data[at], value) ||
    (Number.isFinite(value) && Math.abs(actual.data[at] - value) <= tolerance * (1 + Math.abs(value)));
  if (!Array.from(expected.data).every(agrees)) expect([...actual.data], label).toEqual([...expected.data]);
}

/** Runs an op traced on both back ends, and then on tensors. `open` lists the axes of the first operand to leave open. */
export async function check(op: Op, operands: Tensor[], expected: Tensor, open: number[] = []): Promise<void> {
  const tolerance = operands.some(({ data }) => data instanceof Float32Array) ? 1e-5 : 1e-9;
  const given = Object.fromEntries(operands.map((operand, at) => [`x${at}`, operand]));
  const [{ shape, data }] = operands;
  const dtype = data instanceof Float64Array ? 'f64' : data instanceof Int32Array ? 'i32' : 'f32';
  const opened = shape.map((size, axis): Size => (open.includes(axis) ? dim(`n${axis}`, 16) : size));
  for (const backend of ['reference', 'wasm'] as const) {
    const inputs = { ...given, x0: { shape: opened, dtype } } as const;
    const kernel = await compile((values) => ({ y: op(...Object.values(values)) }), { inputs, backend });
    expectClose(kernel.runSync(given as never).y, expected, backend, tolerance);
    kernel.dispose();
  }
  expectClose(op(...operands) as Tensor, expected, 'on tensors', tolerance);
}

export function expectRefusal(call: () => unknown, message: RegExp): void {
  expect(call).toThrow(EinloomError);
  expect(call).toThrow(message);
}
