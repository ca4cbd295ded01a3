import { expect } from 'vitest';
import { arange, EinloomError, randomUniform } from '../../src/index.js';

/** 0, 1, 2, ... in a shape. */
export const ar = (...shape) => ({ data: arange(shape.reduce((a, b) => a * b, 1)).data, shape });

export const noise = (shape, seed = 1, dtype = 'f32') => randomUniform(shape, { seed, low: -1, dtype });

/** The tolerance is relative to the largest element. */
export function expectClose(found, expected, tolerance = 2e-5) {
  expect(found.shape).toEqual(expected.shape);
  const largest = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  const error = largest(Float64Array.from(expected.data).map((value, at) => value - found.data[at]));
  expect(error).toBeLessThanOrEqual(tolerance * largest(expected.data));
}

export async function expectRefusal(action, code, message) {
  const error = await (async () => action())().then(
    () => undefined,
    (thrown) => thrown,
  );
  expect(error).toBeInstanceOf(EinloomError);
  expect(error.message).toMatch(message);
  expect(error.code).toBe(code);
}
