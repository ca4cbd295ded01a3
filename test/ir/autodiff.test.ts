import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { gradient, jvp, vjp } from '../../src/ir/autodiff.js';
import { input } from '../../src/ir/build.js';
import { FUNCTIONS } from '../../src/ir/functions.js';
import type { InputNode, Node } from '../../src/ir/node.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { cases } from '../support/effort.js';
import { type Data, errorOf, programOf, randomData, run, runSpec } from './support.js';

const HEAD = `dim i = 3, j = 3, p = 2, h = 4, n ~ 2
input a[i]: f64, b[i]: f64, c[i]: f64, m[i, j]: f64, x[n, 6]: f64, k[p]: f64, s[]: f64, ids[h]: i32
`;
const STEP = 1e-6;

const dot = (a: ArrayLike<number>, b: ArrayLike<number>): number =>
  Array.from(a).reduce((sum, x, at) => sum + x * b[at], 0);

function expectClose(actual: number, expected: number): void {
  expect(Math.abs(actual - expected)).toBeLessThan(1e-5 * (1 + Math.abs(expected)));
}

/** Along a random direction in each input in turn, both modes must agree with central differences. */
function checkDerivatives(inputs: readonly InputNode[], y: Node, seed: number): void {
  const weights = input('weights', y.shape, 'f64');
  for (const wrt of inputs.filter((node) => node.dtype === 'f64')) {
    const direction = input('direction', wrt.shape, 'f64');
    const all = [...inputs, weights, direction];
    const data = randomData(all, seed);
    const [w, v] = [weights, direction].map(({ name }) => data.get(name) as number[]);
    const moved = (step: number): Data =>
      new Map(data).set(
        wrt.name,
        (data.get(wrt.name) as number[]).map((x, at) => x + step * v[at]),
      );
    const [ahead, behind] = [STEP, -STEP].map((step) => dot(run(programOf(all, [y]), moved(step))[0].data, w));
    const [reverse, forward] = run(
      programOf(all, [...vjp([y], [weights], [wrt]), ...jvp([y], [wrt], [direction])]),
      data,
    );
    expectClose(dot(reverse.data, v), (ahead - behind) / (2 * STEP));
    expectClose(dot(forward.data, w), (ahead - behind) / (2 * STEP));
  }
}

/** Checks `y`, and then the gradients of two losses made from it, which differentiates twice. */
function checkSpec(statement: string): void {
  const [first] = parseSpec(`${HEAD}output ${statement}`).outputs;
  const axes = first.node.shape.map((_, axis) => `y${axis}`);
  const dims = first.node.shape
    .map((size, axis) => `dim y${axis} = ${typeof size === 'number' ? size : 'n'}\n`)
    .join('');
  const losses = `output total[] = y[${axes}]\noutput energy[] = y[${axes}] * y[${axes}]`;
  const { inputs, outputs } = parseSpec(`${HEAD}${dims}output ${statement}\n${losses}`);
  const used = inputs.filter(({ name }) => new RegExp(`\\b${name}\\[`).test(statement));
  const floats = used.filter((node) => node.dtype === 'f64');
  const known = [...new Set([...used, ...inputs.filter((node) => node.shape.some(Array.isArray))])];
  const [y, total, energy] = outputs.map(({ node }) => node);
  fc.assert(
    fc.property(fc.nat(), (seed) => {
      for (const node of [y, total, ...gradient(energy, floats)]) checkDerivatives(known, node, seed);
      checkSeeded(known, total, floats, seed);
    }),
    { numRuns: cases(4) },
  );
}

/** The rules take short cuts when the cotangent is the constant 1. They must not change the result. */
function checkSeeded(inputs: readonly InputNode[], loss: Node, wrt: readonly Node[], seed: number): void {
  const one = input('one', [], 'f64');
  const data = randomData(inputs, seed).set('one', [1]);
  const [short, long] = [gradient(loss, wrt), vjp([loss], [one], wrt)].map((nodes) =>
    run(programOf([...inputs, one], nodes), data).flatMap((tensor) => [...tensor.data]),
  );
  for (const [at, value] of long.entries()) expectClose(short[at], value);
}

describe('against finite differences', () => {
  test.each([
    'y[i] = m[i, j] * a[j] * s[]',
    'y[i, j] = m[i, h + 0] * m[h + 0, j]',
    'y[n, h] = x[n, 2*h + p - 1] * k[p]',
    'y[n, h] = x[n, h + 3*p] * k[p]',
    'y[2*i + p - 1 : 4] = a[i] * k[p]',
    'y[i] = a[(i - j) % 3] * b[j]',
    'y[(i + j) % 2] = m[i, j]',
    'y[i] = m[i, i] * a[i]',
    'y[i, i] = a[i]',
    'y[n, p, i] = x[n, (i p)]',
    'y[i, h] = a[i] + s[]',
    'y[i] = m[i, j] / size(n) + x[n, 0]',
    'y[h, j] = m[ids[h], j - 1]',
    'y[ids[h] : 2, n] = x[n, h + 1]',
    'y[i] = max[j](m[i, j]) * min[i, j](m[i, j])',
    'y[i] = exp(a[i] - max[i](a[i])) / sum[j](exp(a[j] - max[i](a[i])))',
    'y[i] = pow(a[i], 3) + pow(a[i], 0) + pow(abs(b[i]) + 1, -2) + pow(abs(b[i]) + 1, 2.5) + pow(2, s[])',
  ])('%s', checkSpec);

  const POSITIVE = ['sqrt', 'rsqrt', 'log', 'log1p', 'pow', 'reciprocal', 'div', 'signedSqrt'];
  // Their gradients are defined, and not those of their values.
  const SURROGATES = ['stopGradient', 'roundStraightThrough', 'withGradient', 'withCotangent', 'hash'];
  test.each(Object.entries(FUNCTIONS).filter(([name]) => !SURROGATES.includes(name)))('%s', (name, { arity }) => {
    const args = ['a[i]', 'b[i]', 'c[i]']
      .slice(0, arity)
      .map((arg) => (POSITIVE.includes(name) ? `abs(${arg}) + 0.5` : arg));
    if (name === 'where') args[0] = 'a[i] > 0';
    // A loss must be real.
    checkSpec(name === 'complex' ? `y[i] = abs(complex(${args}))` : `y[i] = ${name}(${args})`);
  });
});

describe('where finite differences do not apply', () => {
  test.each<[string, number[], number[]]>([
    ['a[i] * stopGradient(a[i])', [1, 2, 3], [1, 2, 3]],
    ['square(roundStraightThrough(a[i]))', [0.4, 1.6, -2.5], [0, 4, -4]],
    ['withGradient(a[i], square(a[i]))', [1, 2, 3], [2, 4, 6]],
    ['max[j](a[j])', [5, 1, 5], [1.5, 0, 1.5]],
    ['maximum(a[i], 1)', [0, 1, 2], [0, 0.5, 1]],
    ['relu(a[i]) + abs(a[i]) + signedSqrt(a[i]) + pow(a[i], 2)', [0, 0, 0], [0, 0, 0]],
    ['softplus(a[i])', [0, 1000, -1000], [0.5, 1, 0]],
    ['f64(a[i]) * 2 + i32(a[i])', [1, 2, 3], [2, 2, 2]],
    ['1', [1, 2, 3], [0, 0, 0]],
  ])('%s', (term, a, expected) => {
    const text = `dim i = 3, j = 3\ninput a[i]\nlet loss = sum[i](${term})\noutput g = grad(loss, a)`;
    expect(runSpec(text, { a }).map((value) => value + 0)).toEqual(expected);
  });

  test('a stored weight has an f32 gradient', () => {
    const { outputs } = parseSpec('dim i = 2\nparam w[i]: i8\nlet loss[] = w[i] * w[i]\noutput g = grad(loss, w)');
    expect(outputs[0].node.dtype).toBe('f32');
  });

  test('a cotangent must have the shape of its output', () => {
    const x = input('x', [2]);
    expect(errorOf(() => vjp([x], [input('g', [3])], [x])).code).toBe('shape');
  });
});
