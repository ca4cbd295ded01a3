/** The value and the slope of each function of one element, from zero to the ends of f32. */
import { expect, test } from 'vitest';
import * as ops from '../../../src/index.js';
import { FUNCTIONS } from '../../../src/runtime/reference/scalar.js';
import { onnxOp } from './onnx.js';
import { agrees, casesFor, onEachTarget, run, withSlopes } from './support.js';

const { abs, cos, cosh, exp, expm1, log, log1p, max, PI, sign, sin, sinh, sqrt, tanh } = Math;
const MAGNITUDES = [
  2e-38, 1e-30, 1e-19, 1e-10, 1e-4, 0.3, 1, 2.5, 5, 9, 12, 20, 40, 80, 89, 200, 1e5, 1e8, 1e13, 1e20, 3e38,
];
const POINTS = [0, ...[...MAGNITUDES, Infinity].flatMap((x) => [x, -x])].map(Math.fround);

type Formula = (x: number) => number;
const sigmoid: Formula = (x) => 1 / (1 + exp(-x));
const bell: Formula = (x) => sigmoid(x) * sigmoid(-x);
const softplus: Formula = (x) => max(x, 0) + log1p(exp(-abs(x)));
const normal: Formula = (x) => FUNCTIONS.erfc(-x / Math.SQRT2, 0, 0) / 2;
const cubic: Formula = (x) => sqrt(8 / PI) * (x + 0.044715 * x ** 3);
const times = (x: number, factor: number): number => (factor === 0 ? 0 : x * factor);

/** `x * gate(x)` and its slope. */
const gatedBy = (gate: Formula, slope: Formula): [Formula, Formula] => [
  (x) => times(x, gate(x)),
  (x) => gate(x) + (Number.isFinite(x) ? x * slope(x) : 0),
];

/** Leaves out the points at which a formula is not defined. */
const where =
  (holds: (x: number) => boolean, formula: Formula): Formula =>
  (x) =>
    holds(x) ? formula(x) : NaN;
const positive = (formula: Formula): Formula => where((x) => x > 0, formula);

const EXPONENTS = [-9, -8, -3, -2, -1, -0.5, 0.25, 0.5, 1, 1.5, 2, 3, 8, 9];
const CASES: [string, (x: ops.Traced) => ops.Traced, Formula, Formula][] = [
  ['sqrt', ops.sqrt, sqrt, (x) => 0.5 / sqrt(x)],
  ['rsqrt', ops.rsqrt, (x) => 1 / sqrt(x), positive((x) => -0.5 * x ** -1.5)],
  ['signedSqrt', ops.signedSqrt, (x) => sign(x) * sqrt(abs(x)), (x) => x && 0.5 / sqrt(abs(x))],
  ['reciprocal', ops.reciprocal, (x) => 1 / x, (x) => -1 / x ** 2],
  ['square', ops.square, (x) => x * x, (x) => 2 * x],
  ['exp', ops.exp, exp, exp],
  ['expm1', ops.expm1, expm1, exp],
  ['log', ops.log, log, positive((x) => 1 / x)],
  ['log1p', ops.log1p, log1p, (x) => 1 / (1 + x)],
  ['sin', ops.sin, sin, cos],
  ['cos', ops.cos, cos, (x) => -sin(x)],
  ['tanh', ops.tanh, tanh, (x) => cosh(x) ** -2],
  ['erf', ops.erf, (x) => FUNCTIONS.erf(x, 0, 0), (x) => (2 / sqrt(PI)) * exp(-x * x)],
  ['sigmoid', ops.sigmoid, sigmoid, bell],
  ['softplus', ops.softplus, softplus, sigmoid],
  ['silu', ops.silu, ...gatedBy(sigmoid, bell)],
  ['gelu', ops.gelu, ...gatedBy(normal, (x) => exp((-x * x) / 2) / sqrt(2 * PI))],
  ...EXPONENTS.map((n): (typeof CASES)[number] => [
    `pow ${n}`,
    (x) => ops.pow(x, n),
    where(
      (x) => x > -Infinity,
      (x) => x ** n,
    ),
    where(
      (x) => Number.isFinite(x) && (x !== 0 || n >= 1),
      (x) => n * x ** (n - 1),
    ),
  ]),
  ['Sinh', onnxOp('Sinh'), sinh, cosh],
  ['Cosh', onnxOp('Cosh'), cosh, sinh],
  ['Softsign', onnxOp('Softsign'), (x) => sign(x) / (1 + 1 / abs(x)), (x) => (1 + abs(x)) ** -2],
  ['Elu', onnxOp('Elu'), (x) => (x < 0 ? expm1(x) : x), (x) => (x < 0 ? exp(x) : 1)],
  [
    'Mish',
    onnxOp('Mish'),
    ...gatedBy(
      (x) => tanh(softplus(x)),
      (x) => sigmoid(x) / cosh(softplus(x)) ** 2,
    ),
  ],
  [
    'HardSwish',
    onnxOp('HardSwish'),
    ...gatedBy(
      (x) => Math.min(max(x / 6 + 0.5, 0), 1),
      (x) => (abs(x) < 3 ? 1 / 6 : 0),
    ),
  ],
  [
    'Gelu by tanh',
    onnxOp('Gelu', { approximate: 'tanh' }),
    ...gatedBy(
      (x) => sigmoid(cubic(x)),
      (x) => bell(cubic(x)) * sqrt(8 / PI) * (1 + 3 * 0.044715 * x * x),
    ),
  ],
];

onEachTarget((target) => {
  test.each(casesFor(target, CASES))('%s', async (_, op, value, slope) => {
    const { y, dx } = await withSlopes(
      target,
      op,
      ops.tensor(POINTS),
      POINTS.map(() => 1),
    )([POINTS.length]);
    const wrong = POINTS.flatMap((x, at) => [
      ...(agrees(target, y[at], value(x)) ? [] : [`f(${x}) is ${value(x)}, not ${y[at]}`]),
      ...(agrees(target, dx[at], slope(x)) ? [] : [`f'(${x}) is ${slope(x)}, not ${dx[at]}`]),
    ]);
    expect(wrong).toEqual([]);
  });

  const x = ops.tensor([-1, 0, 4]);
  const ifPositive = (f) => (v) => ops.where(ops.greater(v, 0), f(v), 0);
  test.each<[string, (x: ops.Traced) => ops.Traced, number[]]>([
    ['sqrt', ifPositive(ops.sqrt), [0, 0, 0.25]],
    ['log', ifPositive(ops.log), [0, 0, 0.25]],
    ['a power', ifPositive((v) => ops.pow(v, -0.5)), [0, 0, -1 / 16]],
    ['x to the x', ifPositive((v) => ops.pow(v, v)), [0, 0, 256 * (log(4) + 1)]],
    ['x log x', ifPositive((v) => ops.mul(v, ops.log(v))), [0, 0, log(4) + 1]],
    ['x log x as a contraction', ifPositive((v) => ops.einsum('i,i->i', v, ops.log(v))), [0, 0, log(4) + 1]],
    ['1 / x', (v) => ops.where(ops.notEqual(v, 0), ops.div(1, v), 0), [-1, 0, -1 / 16]],
    ['an exp that overflows', (v) => ops.where(ops.less(v, 1), ops.exp(ops.mul(v, 200)), v), [0, 200, 1]],
    ['a slice', (v) => ops.slice(ops.sqrt(v), { start: 2 }), [0, 0, 0.25]],
    ['a lookup', (v) => ops.gather(ops.log(v), ops.tensor(Int32Array.of(2))), [0, 0, 0.25]],
  ])('what is not chosen leaves no NaN in the gradient: %s', async (_, f, right) => {
    const { dx } = await run(target, ({ x }) => ({ dx: ops.grad(ops.sum(f(x)), x) }), { x });
    expect(
      right.every((slope, at) => agrees(target, dx[at], slope)),
      `${dx}`,
    ).toBe(true);
  });

  test('missing data that is masked after a broadcast product leaves no NaN in the gradient', async () => {
    const fn = ({ x, w }) => ({ dw: ops.grad(ops.sum(ops.where(ops.less(0, x), ops.mul(x, w), 0)), w) });
    const inputs = {
      x: ops.tensor([
        [1, NaN],
        [-Infinity, 2],
      ]),
      w: ops.ones([2]),
    };
    expect(await run(target, fn, inputs)).toEqual({ dw: [1, 2] });
  });

  test('a cotangent of zero still has derivatives', async () => {
    // At 0 the cotangent of sin in sin² is 0, and the second derivative is 2.
    const slope = (v) => ops.grad(ops.sum(ops.square(ops.sin(v))), v);
    const fn = ({ x, t }) => ({
      reverse: ops.grad(ops.sum(slope(x)), x),
      forward: ops.jvp(slope(x), x, t),
      root: ops.jvp(ifPositive(ops.sqrt)(x), x, t),
    });
    expect(await run(target, fn, { x: ops.tensor([0]), t: ops.tensor([1]) })).toEqual({
      reverse: [2],
      forward: [2],
      root: [0],
    });
  });
});
