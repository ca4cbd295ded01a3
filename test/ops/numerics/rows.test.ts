/** The value and the gradient of each reduction, normalisation and loss, on rows that defeat the plain formulas. */
import { expect, test } from 'vitest';
import * as ops from '../../../src/index.js';
import { createModel, crossEntropy, distillation, fit, sgd, squaredError } from '../../../src/nn/index.js';
import { int64 } from '../../onnx/support.js';
import { onnxOp } from './onnx.js';
import { agrees, casesFor, LARGEST, onEachTarget, run, total, withSlopes } from './support.js';

const { abs, exp, log, max, sign, sqrt } = Math;
const BASE = [3, -4, 1, 0.5, 2];
const N = BASE.length;
const COTANGENT = [0.5, -1, 0.25, 1, -0.125];

const FINITE = [
  ...[1, 1e-3, 30, 1e-13, 1e-25, 1e-30, 1e13, 4e18, 1e20, 1e30, 8e37].map((scale) => BASE.map((x) => x * scale)),
  ...[1e3, 1e6, -4e6].map((mean) => BASE.map((x) => x + mean)),
  BASE.map((x) => 1e30 + x * 1e24),
  ...[0, 7.3, 1e6 + 0.1, 1e30, 3e38].map((x) => BASE.map(() => x)),
  [2, 2, -2, 0, 1],
  [0, 0, 5, 0, 0],
  [0, -20, -30, -25, -40],
  [1e6, 1, 2, 3, 4],
  [3e38, 3e38, -3e38, 1, 0],
];
/** For orders above 2 the cotangent times this norm is subnormal, and the gradient loses digits. */
const TINY = [BASE.map((x) => x * 1e-36)];
const MASKED = [
  [0, 0, -Infinity, 1, -Infinity],
  [-Infinity, -Infinity, 1e6, -Infinity, -Infinity],
  BASE.map(() => -Infinity),
];

/** `dx` is for the cotangent `g`. Where terms cancel, `scale` and `slopeScale` give the size of those terms. */
interface Truth {
  y: number[];
  dx: number[];
  scale?: number;
  slopeScale?: number;
}
type Oracle = (x: number[], g: number[]) => Truth;

const peak = (x: number[]): number => max(...x.map(abs).filter(Number.isFinite), 0);
const dot = (a: number[], b: number[]): number => total(a.map((value, at) => value * b[at]));
const centred = (x: number[]): number[] => x.map((value) => total(x.map((other) => value - other)) / N);

const mean: Oracle = (x, [g]) => ({ y: [total(x) / N], dx: x.map(() => g / N), scale: peak(x) });

const variance =
  (correction: number): Oracle =>
  (x, [g]) => {
    const c = centred(x);
    return { y: [dot(c, c) / (N - correction)], dx: c.map((value) => (2 * g * value) / (N - correction)) };
  };

const norm =
  (p: number): Oracle =>
  (x, [g]) => {
    const length = peak(x) && peak(x) * total(x.map((value) => (abs(value) / peak(x)) ** p)) ** (1 / p);
    return { y: [length], dx: x.map((value) => value && g * sign(value) * (abs(value) / length) ** (p - 1)) };
  };

const extreme =
  (of: (x: number) => number, slope: (x: number) => number): Oracle =>
  (x, [g]) => {
    const best = max(...x.map(of));
    const ties = x.filter((value) => of(value) === best).length;
    return { y: [best], dx: x.map((value) => (of(value) === best ? (g * slope(value)) / ties : 0)) };
  };

/** `x / divisor`, whose gradient loses its part along `x` in proportion to `pull`. */
function divided(x: number[], g: number[], divisor: number, pull: number): Truth {
  const y = x.map((value) => value / divisor);
  return { y, dx: g.map((value, at) => (value - pull * y[at] * dot(g, y)) / divisor), slopeScale: 1 / divisor };
}

const rmsNorm =
  (epsilon: number): Oracle =>
  (x, g) =>
    divided(x, g, sqrt(dot(x, x) / N + epsilon) || NaN, 1 / N);
const layerNorm =
  (epsilon: number): Oracle =>
  (x, g) =>
    rmsNorm(epsilon)(centred(x), centred(g));
const l2Normalize =
  (epsilon: number): Oracle =>
  (x, g) =>
    divided(x, g, max(Math.hypot(...x), epsilon) || 1, Number(Math.hypot(...x) > epsilon));

const lrn: Oracle = (x, g) => {
  const base = 2 + (0.5 * dot(x, x)) / 9;
  const y = x.map((value) => value * base ** -0.75);
  const dx = x.map((value, at) => g[at] * base ** -0.75 - (0.75 * value * dot(g, y)) / 9 / base);
  return { y, dx };
};

/** The logarithms of the probabilities. A masked row has none but -Infinity. */
function logProbabilities(x: number[]): number[] {
  const top = x.indexOf(max(...x));
  if (x[top] === -Infinity) return x;
  const rest = total(x.map((value, at) => (at === top ? 0 : exp(value - x[top]))));
  return x.map((value) => value - x[top] - Math.log1p(rest));
}

const logSumExp: Oracle = (x, [g]) => {
  const logs = logProbabilities(x);
  return {
    y: [max(...x) === -Infinity ? -Infinity : max(...x) - max(...logs)],
    dx: logs.map((value) => g * exp(value)),
  };
};

const softmax: Oracle = (x, g) => {
  const y = logProbabilities(x).map(exp);
  return { y, dx: y.map((p, at) => p * (g[at] - dot(g, y))), slopeScale: 1 };
};

const logSoftmax: Oracle = (x, g) => {
  const y = logProbabilities(x);
  return { y, dx: y.map((value, at) => g[at] - exp(value) * total(g)), slopeScale: 1 };
};

const last = { axis: -1 };
const zeroed = { zeroIfMasked: true };
const inImage = (op) => (x) => ops.reshape(op(ops.reshape(x, [-1, 1, N])), [x.shape[0], -1]);
const pooled = (x) => ops.avgPool(ops.reshape(x, [-1, N, 1]), N);
const axes = { axes: int64([-1]) };
const unitScale = { scale: ops.ones([1]), bias: ops.zeros([1]) };

const CASES: [string, (x: ops.Traced) => ops.Traced, Oracle, number[][]?][] = [
  ['mean', (x) => ops.mean(x, last), mean, TINY],
  ['avgPool', pooled, mean],
  ['variance', (x) => ops.variance(x, last), variance(0)],
  ['unbiased variance', (x) => ops.variance(x, { ...last, correction: 1 }), variance(1)],
  ...[0.25, 0.5, 1, 1.5, 2, 3, 8, 20].map((ord): (typeof CASES)[number] => [
    `norm ${ord}`,
    (x) => ops.norm(x, { ...last, ord }),
    norm(ord),
    ord <= 2 ? TINY : [],
  ]),
  ['norm 1000', (x) => ops.norm(x, { ...last, ord: 1000 }), (x, g) => ({ ...norm(1000)(x, g), slopeScale: 10 })],
  ['norm Infinity', (x) => ops.norm(x, { ...last, ord: Infinity }), extreme(abs, sign)],
  ['max', (x) => ops.max(x, last), extreme(Number, () => 1), MASKED],
  ['logSumExp', (x) => ops.logSumExp(x, last), logSumExp, MASKED],
  ['softmax', (x) => ops.softmax(x), softmax, MASKED.slice(0, -1)],
  ['softmax with zeroIfMasked', (x) => ops.softmax(x, zeroed), softmax, MASKED],
  ['logSoftmax', (x) => ops.logSoftmax(x), logSoftmax, MASKED.slice(0, -1)],
  ['logSoftmax with zeroIfMasked', (x) => ops.logSoftmax(x, zeroed), logSoftmax, MASKED],
  ...[1e-5, 0].flatMap((epsilon): typeof CASES => [
    [`layerNorm with ${epsilon}`, (x) => ops.layerNorm(x, { epsilon }), layerNorm(epsilon), TINY],
    [`rmsNorm with ${epsilon}`, (x) => ops.rmsNorm(x, { epsilon }), rmsNorm(epsilon), TINY],
  ]),
  ['l2Normalize', (x) => ops.l2Normalize(x), l2Normalize(1e-12)],
  ['ReduceL2', onnxOp('ReduceL2', {}, axes), norm(2)],
  ['ReduceLogSumExp', onnxOp('ReduceLogSumExp', {}, axes), logSumExp, MASKED],
  [
    'ReduceLogSum',
    (x) => onnxOp('ReduceLogSum', {}, axes)(ops.abs(x)),
    (x, [g]) => ({ y: [log(total(x.map(abs)))], dx: x.map((value) => (g * sign(value)) / total(x.map(abs))) }),
  ],
  ['LpPool', inImage(onnxOp('LpPool', { p: 3, kernel_shape: [N] })), norm(3)],
  ['GlobalLpPool', inImage(onnxOp('GlobalLpPool')), norm(2)],
  ['LpNormalization', onnxOp('LpNormalization'), l2Normalize(0)],
  ['InstanceNormalization', inImage(onnxOp('InstanceNormalization', {}, unitScale)), layerNorm(1e-5)],
  ['GroupNormalization', inImage(onnxOp('GroupNormalization', { num_groups: 1 }, unitScale)), layerNorm(1e-5)],
  [
    'MeanVarianceNormalization',
    onnxOp('MeanVarianceNormalization', { axes: [1] }),
    (x, g) => {
      const deviation = Math.hypot(...centred(x)) / sqrt(N);
      return divided(centred(x), centred(g), deviation + 1e-9, deviation && (1 + 1e-9 / deviation) / N);
    },
  ],
  ['LRN', onnxOp('LRN', { size: 9, alpha: { float: 0.5 }, bias: { float: 2 } }), lrn],
];

onEachTarget((target) => {
  function faults(x: number[], truth: Truth, y: number[], dx: number[]): string[] {
    // A logarithm of a probability is judged alone, and anything else against the largest of its row.
    const scaleOf = (right: number): number => truth.scale ?? (truth.slopeScale === 1 ? abs(right) : peak(truth.y));
    const hasValue = truth.y.every((right, at) => agrees(target, y[at], right, scaleOf(right)));
    const overflows = truth.y.some((right) => Number.isFinite(right) && abs(right) > LARGEST);
    const hasSlope = truth.dx.every((right, at) => agrees(target, dx[at], right, truth.slopeScale ?? peak(truth.dx)));
    return [
      ...(hasValue ? [] : [`f(${x}) is ${truth.y}, not ${y}`]),
      ...(hasSlope || overflows ? [] : [`f'(${x}) is ${truth.dx}, not ${dx}`]),
    ];
  }

  test.each(casesFor(target, CASES))('%s', async (_, op, oracle, extra = []) => {
    const rows = [...FINITE, ...extra].map((row) => row.map(Math.fround));
    const truths = rows.map((row) => oracle(row, COTANGENT));
    const width = truths[0].y.length;
    const g = rows.flatMap(() => COTANGENT.slice(0, width));
    const flat = (x) => ops.reshape(op(x), [-1]);
    const { y, dx } = await withSlopes(target, flat, ops.tensor(rows), g)([g.length]);
    const part = (values: number[], at: number, size: number) => values.slice(at * size, (at + 1) * size);
    expect(rows.flatMap((row, at) => faults(row, truths[at], part(y, at, width), part(dx, at, N)))).toEqual([]);
  });

  const never = -Infinity;
  const entropy =
    (p: number[]): Oracle =>
    (x) => {
      const logs = logProbabilities(x);
      return {
        y: [-total(p.map((weight, at) => weight && weight * logs[at]))],
        dx: logs.map((value, at) => exp(value) - p[at]),
      };
    };
  const divergence =
    (teacher: number[], temperature: number): Oracle =>
    (x) => {
      const [own, taught] = [x, teacher].map((row) =>
        logProbabilities(row.map((value) => (value - max(...row)) / temperature)),
      );
      const terms = taught.map((value, at) => exp(value) && exp(value) * (value - own[at]));
      return {
        y: [total(terms) * temperature ** 2],
        dx: own.map((value, at) => (exp(value) - exp(taught[at])) * temperature),
      };
    };
  const soft = (p: number[]) => [(x) => crossEntropy(x, ops.tensor([p])), entropy(p)] as const;
  const hard = [(x) => crossEntropy(x, ops.tensor(Int32Array.of(0))), entropy([1, 0, 0])] as const;
  const taught = (teacher: number[], temperature = 1) =>
    [(x) => distillation(x, ops.tensor([teacher]), { temperature }), divergence(teacher, temperature)] as const;
  const squared: Oracle = (x) => ({ y: [dot(x, x) / 3], dx: x.map((value) => (2 * value) / 3) });

  test.each<[string, number[], (x: ops.Traced) => ops.Traced, Oracle]>([
    ['probabilities with a masked class', [0, 1, never], ...soft([0.25, 0.75, 0])],
    ['probabilities and large logits', [1e6, 1e6 + 1, -3e38], ...soft([0.25, 0.75, 0])],
    ['a label with a masked class', [0, 1, never], ...hard],
    ['a label that is all but certain', [0, -20, -25], ...hard],
    ['a masked teacher', [0, 1, 2], ...taught([0, 0, never])],
    ['both masked', [0, 1, never], ...taught([0, 0, never], 2)],
    ['large logits at a temperature', [1e6, 1e6 + 1, 1e6 + 3], ...taught([2e6 + 2, 2e6, 2e6], 3)],
    ['logits that a low temperature would overflow', [3e38, 3e38, 0], ...taught([1, 0, never], 0.5)],
    ['a high temperature', [0, 1, 3], ...taught([2, 0, 0], 50)],
    ['squares that overflow', [3e19, 0, 1], (x) => squaredError(x, ops.zeros([1, 3])), squared],
  ])('the loss for %s', async (_, x, loss, oracle) => {
    const { y, dx } = await withSlopes(target, loss, ops.tensor([x]), [1])([]);
    const truth = oracle(x.map(Math.fround), [1]);
    expect(faults(x, { ...truth, slopeScale: max(1, peak(truth.dx)) }, y, dx)).toEqual([]);
  });

  test('an imported batch norm keeps the data beside a large mean', async () => {
    const statistics = { ...unitScale, mean: ops.tensor([1e6]), variance: ops.tensor([9]) };
    const op = onnxOp('BatchNormalization', { epsilon: { float: 0.25 } }, statistics);
    const { y } = await run(target, ({ x }) => ({ y: op(x) }), { x: ops.tensor([[1e6 + 1]]) });
    expect(y[0]).toBeCloseTo(1 / sqrt(9.25), 6);
  });
});

test.each([1e-300, 1e300])('f64 rows of size %s', (scale) => {
  const [x, unit] = [scale, 1].map((factor) =>
    ops.tensor(
      BASE.map((value) => value * factor),
      { dtype: 'f64' },
    ),
  );
  for (const ord of [0.5, 2, 3, 50])
    expect(ops.norm(x, { ord }).data[0] / scale).toBeCloseTo(norm(ord)(BASE, [1]).y[0], 10);
  for (const op of [ops.layerNorm, ops.rmsNorm, ops.l2Normalize])
    expect(op(x, { epsilon: 0 }).data[1]).toBeCloseTo(op(unit, { epsilon: 0 }).data[1], 14);
});

test('the scaling of a norm is exact, and leaves its second derivatives alone', () => {
  expect(ops.norm(ops.tensor([5, 12])).data[0]).toBe(13);
  const slope = (x) => ops.grad((v) => ops.norm(v), x);
  const curvature = ops.jvp(slope, ops.tensor([30, 40]), ops.tensor([1, 0]));
  expect([...curvature.data]).toEqual([expect.closeTo(0.64 / 50, 8), expect.closeTo(-0.48 / 50, 8)]);
});

test('the slope of a class that is all but certain keeps its digits', () => {
  const slopes = ops.grad((x) => crossEntropy(x, ops.tensor(Int32Array.of(0))), ops.tensor([[0, -20]]));
  expect([...slopes.data].map((slope) => slope / exp(-20))).toEqual([expect.closeTo(-1, 5), expect.closeTo(1, 5)]);
});

test('gradients too large to square are clipped to the limit', async () => {
  const model = createModel(({ x }, net) => ({ y: ops.mul(x, net.parameter('w', ops.zeros([2]))) }), {
    inputs: { x: [1, 2] },
  });
  const options = { loss: ({ y }) => ops.sum(y), optimizer: sgd({ learningRate: 1 }), maxGradientNorm: 1, epochs: 1 };
  const trained = await fit(model, { x: ops.tensor([[3e20, 4e20]]) }, options);
  expect([...trained.model.parameters.w.data]).toEqual([expect.closeTo(-0.6, 5), expect.closeTo(-0.8, 5)]);
});
