import { describe, expect, test } from 'vitest';
import * as e from '../../src/index.js';
import { expectClose, expectRefusal, noise } from '../support/tensors.js';

const OPS = { ...e };
const c128 = (values, shape?) => e.tensor(values, shape, { dtype: 'c128' });
const random = (shape, seed = 1, dtype = 'c128') => noise(shape, seed, dtype);

/** An op on tensors, and compiled for the interpreter. */
async function bothWays(op, ...operands) {
  const inputs = Object.fromEntries(operands.map((operand, at) => [`x${at}`, operand]));
  const kernel = await e.compile((values) => ({ y: op(...Object.values(values)) }), { inputs, backend: 'reference' });
  return [op(...operands), kernel.runSync(inputs).y];
}

describe('complex tensors', () => {
  test('are made from pairs or from parts by turns, and read back as pairs', () => {
    const data = Float64Array.of(1, 0, 0, -1);
    const z = { dtype: 'c128', data, shape: [2] };
    const pairs = [
      [1, 0],
      [0, -1],
    ];
    expect(c128(pairs)).toEqual(z);
    expect(c128([1, 0, 0, -1], [2])).toEqual(z);
    expect(c128(data)).toEqual(z);
    expect(c128(data).data).toBe(data);
    expect(e.toArray(z)).toEqual(pairs);
    expect(e.tensor(z)).toEqual(z);
    expect(e.tensor(z, { dtype: 'c64' })).toEqual({ dtype: 'c64', data: Float32Array.from(data), shape: [2] });
    expect(e.toArray(c128(e.tensor([3, 4])))).toEqual([
      [3, 0],
      [4, 0],
    ]);
  });

  test('are filled with real numbers', () => {
    const dtype = 'c64';
    expect(e.zeros([2], { dtype })).toEqual({ dtype, data: new Float32Array(4), shape: [2] });
    expect([...e.ones([2], { dtype }).data]).toEqual([1, 0, 1, 0]);
    expect([...e.full([2], 3, { dtype }).data]).toEqual([3, 0, 3, 0]);
    expect([...e.arange(3, { dtype }).data]).toEqual([0, 0, 1, 0, 2, 0]);
    expect([...e.eye(2, { dtype }).data]).toEqual([1, 0, 0, 0, 0, 0, 1, 0]);
  });

  test('are drawn with the mean and the variance that are asked for', () => {
    const z = e.randomNormal([20_000], { dtype: 'c128', mean: 3, std: 2 });
    const [re, im] = e.mean(z).data;
    expect([re, im, e.variance(z).data[0] / 4, e.variance(e.imag(z)).data[0] / 2]).toEqual(
      [3, 0, 1, 1].map((value) => expect.closeTo(value, 1)),
    );
  });

  test('are printed in columns', () => {
    const z = c128([1, 0.5, -20, -3, 0, 10, 4, 0], [2, 2]);
    expect(e.format(z)).toBe('c128[2, 2]\n[[  1+0.5i  -20-3.0i ]\n [  0+10.0i   4+0.0i ]]');
  });

  test.each([
    ['shape', /pairs, \[re, im\].*cast/, () => c128([1, 2, 3])],
    ['shape', /needs 4 values, two for each element/, () => c128([1, 2], [2])],
    ['shape', /needs 4 values, two for each/, () => e.neg({ dtype: 'c64', data: new Float32Array(2), shape: [2] })],
    [
      'dtype',
      /c128, which is held in Float64Array/,
      () => e.neg({ dtype: 'c128', data: new Float32Array(2), shape: [] }),
    ],
    ['argument', /row-major/, () => e.neg({ ...random([2]), strides: [1], offset: 0 })],
    ['dtype', /must be real, but is c128/, () => e.tensor(random([2]), { dtype: 'f64' })],
    ['dtype', /must be real, but is c128/, () => e.cast(random([2]), 'f64')],
    ['dtype', /toStored must be real/, () => e.toStored(random([2]), 'f16')],
    ['dtype', /toSparse must be real/, () => e.toSparse(random([2, 2]))],
  ])('are refused where they are malformed, or would lose a part (%s, %s)', (code, message, action) =>
    expectRefusal(action, code, message),
  );
});

/** NumPy's values at z = -0.75 + 1.25i, and w = 0.5 - 2i. */
const NUMPY = {
  sqrt: [0.594868882070379, 1.050651696260784],
  exp: [0.14894773732680602, 0.44826859324924223],
  expm1: [-0.8510522626731941, 0.44826859324924223],
  log: [0.3768859011881901, 2.1112158270654806],
  log1p: [0.24275390789085033, 1.373400766945016],
  sin: [-1.2872229100264918, 1.1721063598927026],
  cos: [1.381738730634259, 1.0919301355539746],
  tanh: [-1.3726075705337835, 0.3857959526097507],
  sigmoid: [0.24462302867345226, 0.29471468658553107],
  square: [-1.0, -1.875],
  reciprocal: [-0.35294117647058826, -0.5882352941176471],
  rsqrt: [0.4080766864815038, -0.7207411175452055],
  sign: [-0.5144957554275265, 0.8574929257125441],
  neg: [0.75, -1.25],
  conj: [-0.75, -1.25],
  add: [-0.25, -0.75],
  sub: [-1.25, 3.25],
  mul: [2.125, 2.125],
  div: [-0.6764705882352942, -0.20588235294117646],
  pow: [78.61897837238986, 24.477956164230665],
  abs: 1.4577379737113252,
  angle: 2.1112158270654806,
  real: -0.75,
  imag: 1.25,
};
const BINARY = ['add', 'sub', 'mul', 'div', 'pow'];

describe('elementwise functions', () => {
  test.each(Object.entries(NUMPY))(
    '%s agrees with NumPy, and with the interpreter all over the plane',
    async (name, value) => {
      const count = BINARY.includes(name) ? 2 : 1;
      const points = [c128([-0.75, 1.25]), c128([0.5, -2])].slice(0, count);
      for (const found of await bothWays(OPS[name], ...points)) {
        expect(found.dtype).toBe(Array.isArray(value) ? 'c128' : undefined);
        expectClose(found, { data: [value].flat(), shape: [] }, 1e-15);
      }
      for (const [dtype, tolerance] of [
        ['c64', 4e-6],
        ['c128', 1e-14],
      ]) {
        const scales = e.tensor([[1e-6], [0.3], [3]]);
        const operands = [1, 2].slice(0, count).map((seed) => e.mul(random([3, 67], seed, dtype), scales));
        const [found, expected] = await bothWays(OPS[name], ...operands);
        const errors = e.div(e.abs(e.sub(found, expected)), e.abs(expected));
        expect(e.max(errors).data[0]).toBeLessThan(tolerance);
      }
    },
  );

  test.each([
    ['sqrt', [-4, 0], [0, 2]],
    ['sqrt', [-4, -0], [0, -2]],
    ['sqrt', [0, 0], [0, 0]],
    ['log', [-1, -0], [0, -Math.PI]],
    ['angle', [-1, 0], [Math.PI]],
    ['angle', [0, 0], [0]],
    ['abs', [3e300, -4e300], [5e300]],
    ['abs', [3e-300, 4e-300], [5e-300]],
    ['reciprocal', [1e300, 1e300], [5e-301, -5e-301]],
    ['tanh', [-1000, 1], [-1, 0]],
    ['tanh', [Infinity, Infinity], [1, 0]],
    ['sigmoid', [-1000, 1], [0, 0]],
    ['sign', [0, 0], [0, 0]],
  ])('%s of %j is %j', async (name, z, data) => {
    for (const found of await bothWays(OPS[name], c128(z))) expectClose(found, { data, shape: [] }, 1e-15);
  });

  test('real operands and numbers join complex ones, in the wider precision', async () => {
    const z = e.tensor(
      [
        [1, 2],
        [0, 0],
      ],
      { dtype: 'c64' },
    );
    const x = e.tensor([[1], [3]], { dtype: 'f64' });
    const cases = [
      [(a, b) => e.add(a, b), c128([2, 2, 1, 0, 4, 2, 3, 0], [2, 2])],
      [(a, b) => e.mul(b, a), c128([1, 2, 0, 0, 3, 6, 0, 0], [2, 2])],
      [(a) => e.sub(1, e.div(a, 2)), e.tensor([0.5, -1, 1, 0], [2], { dtype: 'c64' })],
      [(a, b) => e.complex(e.real(a), b), c128([1, 1, 0, 1, 1, 3, 0, 3], [2, 2])],
      [(a) => e.where(a, 5, 7), e.tensor([5, 7])],
      [(a) => e.where(e.equal(a, 0), 7, a), e.tensor([1, 2, 7, 0], [2], { dtype: 'c64' })],
      [(a) => e.notEqual(a, 1), e.tensor([1, 1])],
      [(_, b) => e.imag(b), e.zeros([2, 1], { dtype: 'f64' })],
      [(_, b) => e.angle(e.sub(b, 2)), e.tensor([[Math.PI], [0]], { dtype: 'f64' })],
    ];
    for (const [op, expected] of cases) expect(await bothWays(op, z, x)).toEqual([expected, expected]);
  });

  test.each([
    ...'floor ceil round roundStraightThrough signedSqrt erf relu silu gelu softplus maximum minimum less lessEqual'.split(
      ' ',
    ),
    ...'greater greaterEqual clamp complex max min argmax argmin logSumExp softmax logSoftmax layerNorm rmsNorm rfft'.split(
      ' ',
    ),
    'maxPool',
  ])('%s refuses complex numbers by its own name', (name) => {
    const z = random([1, 2, 1]);
    const more = /imum|less|greater|complex|Pool/.test(name) ? [1] : name === 'clamp' ? [0, 1] : [];
    return expectRefusal(() => OPS[name](z, ...more), 'dtype', `The argument of ${name} must be real, but is c128.`);
  });
});

describe('ops that are linear', () => {
  const ids = e.tensor([2, 0, 2], { dtype: 'i32' });
  const weights = noise([2, 4, 5], 7, 'f64');
  test.each(
    Object.entries({
      sum: (x) => e.sum(x, { axis: 1, keepDims: true }),
      mean: (x) => e.mean(x, { axis: [0, 2] }),
      views: (x) => e.flip(e.reshape(e.transpose(e.pad(e.roll(x, 1), 1)), [-1, 4])),
      slice: (x) => e.diagonal(e.slice(x, { axis: 2, step: 2 })),
      concat: (x) => e.stack([e.concat([x, e.neg(x)]), e.concat([x, x])]),
      gather: (x) => e.gather(x, ids, { axis: 1 }),
      scatterAdd: (x) => e.scatterAdd(x, ids, 4, { axis: 1 }),
      conv: (x) => e.conv(x, weights, { padding: 'same' }),
      convTranspose: (x) => e.convTranspose(x, e.transpose(weights, [0, 2, 1]), { stride: 2 }),
      avgPool: (x) => e.avgPool(x, 2, { padding: 1, countIncludePad: false }),
      hadamard: (x) => e.hadamard(x),
      sparseMatmul: (x) => e.sparseMatmul(x, e.toSparse(e.tensor([0, 1, 2, 0, 0, 0, 3, 4], [4, 2]))),
      stored: (x) => e.matmul(x, e.toStored(e.tensor([1, 2, 3, 4], [4, 1]), 'i8')),
    }),
  )('%s treats the two parts apart', async (_, op) => {
    const z = random([2, 3, 4]);
    const expected = e.complex(op(e.real(z)), op(e.imag(z)));
    for (const found of await bothWays(op, z)) expectClose(found, expected, 1e-14);
  });

  test('norms are those of the magnitudes', () => {
    const z = c128([3, 4, 0, -12], [2]);
    expect([1, 2, Infinity].map((ord) => e.toArray(e.norm(z, { ord })))).toEqual([17, 13, 12]);
    expectClose(e.l2Normalize(z), e.div(z, 13), 1e-15);
    expect(e.toArray(e.variance(z))).toBe(66.25);
  });
});

describe('einsum', () => {
  /** The same product from four real ones. */
  function byParts(expression, a, b) {
    const times = (x, y) => e.einsum(expression, x, y);
    return e.complex(
      e.sub(times(e.real(a), e.real(b)), times(e.imag(a), e.imag(b))),
      e.add(times(e.real(a), e.imag(b)), times(e.imag(a), e.real(b))),
    );
  }

  test.each([
    ['ij,jk->ik', [33, 17], [17, 20]],
    ['ij,jk->ki', [3, 17], [17, 40]],
    ['ij,ij->', [9, 31], [9, 31]],
    ['bij,bkj->bik', [3, 2, 50], [3, 3, 50]],
    ['ij,ij->ij', [5, 19], [5, 19]],
    ['i,j->ij', [7], [9]],
    ['iij,->j', [3, 3, 5], []],
    ['[i + h - 1], [h] -> [i]', [20], [3]],
    ['ij,jk->ik', [2, 0], [0, 2]],
  ])('%s of %j and %j', async (expression, left, right) => {
    const a = random(left, 1);
    for (const b of [random(right, 2), random(right, 2, 'c64'), random(right, 2, 'f32')]) {
      const expected = byParts(expression, a, b);
      for (const found of await bothWays((x, y) => e.einsum(expression, x, y), a, b)) {
        expect(found.dtype).toBe('c128');
        expectClose(found, expected, 1e-14);
      }
    }
  });

  test('complexEinsum is the same on pairs', () => {
    const operands = [random([3, 4], 1), random([4, 5], 2), random([5], 3)];
    const pairs = ({ data, shape }) => ({ data, shape: [...shape, 2] });
    const expected = e.einsum('ij,jk,k->i', ...operands);
    expectClose(e.complexEinsum('ij,jk,k->i', ...operands.map(pairs)), pairs(expected), 1e-14);
    expect(e.complexEinsum('ij,jk,k->i', ...operands)).toEqual(expected);
  });
});

describe('a plan', () => {
  const expression = 'ij,jk,kl,lm->mi';
  const operands = [random([30, 40], 1), random([40, 35], 2, 'f64'), random([35, 20], 3), random([20, 25], 4)];
  const shapes = operands.map(({ shape }) => shape);
  const expected = e.einsum(expression, ...operands);

  test('has the order of the real network', () => {
    const { path, multiplyAdds } = e.plan(expression, shapes);
    expect(e.plan(expression, shapes, { dtype: 'c64' })).toMatchObject({ path, multiplyAdds });
    return expectRefusal(() => e.plan(expression, shapes).runSync(operands), 'dtype', /operands need c128/);
  });

  test('is sliced within its memory, saved, and run in parts', async () => {
    const options = { memoryLimit: 12_000 };
    const plan = e.plan(JSON.parse(JSON.stringify(e.plan(expression, shapes, { ...options, dtype: 'c128' }))));
    expect(plan.slices).toBeGreaterThan(4);
    expect(plan.peakBytes).toBeLessThanOrEqual(options.memoryLimit);
    const parts = Array.from({ length: plan.slices }, (_, slice) => plan.runSlice(slice, operands));
    for (const found of [await plan.run(operands), plan.combine(parts), e.einsum(expression, ...operands, options)]) {
      expect(found.dtype).toBe('c128');
      expectClose(found, expected, 1e-14);
    }
    await expectRefusal(() => plan.combine(parts.map((part) => e.real(part))), 'dtype', /part 0 is f64/);
  });

  test.each([Infinity, 20_000])('is rescaled, with a memory limit of %d', (memoryLimit) => {
    const huge = operands.map((operand) => e.mul(operand, 2 ** 500));
    const { logScale, ...found } = e.einsum(expression, ...huge, { rescale: true, memoryLimit });
    expectClose(e.mul(found, Math.exp(logScale - 2000 * Math.LN2)), expected, 1e-12);
  });
});

describe('the Fourier transforms', () => {
  test.each([12, 67])('of length %i are products with the matrix of roots of unity', (n) => {
    const positions = e.arange(n, { dtype: 'f64' });
    const roots = e.exp(e.complex(0, e.mul(e.outer(positions, positions), (-2 * Math.PI) / n)));
    const z = random([n, 2]);
    const spectrum = e.fft(z, { axis: 0 });
    expectClose(spectrum, e.matmul(roots, z), 1e-12);
    expectClose(e.ifft(spectrum, { axis: 0 }), z, 1e-13);
    const x = random([n], 2, 'f64');
    const half = e.rfft(x, { complex: true });
    expectClose(half, e.slice(e.matmul(roots, x), { stop: (n >> 1) + 1 }), 1e-12);
    expectClose(e.irfft(half, { size: n }), x, 1e-13);
  });
});

describe('gradients', () => {
  test('are dL/dx + i dL/dy, as in PyTorch', () => {
    const z = c128([3, -4, 0, 0], [2]);
    const w = c128([1, 2, 5, 6], [2]);
    expectClose(
      e.grad((x) => e.sum(e.square(e.abs(x))), z),
      e.mul(z, 2),
      1e-15,
    );
    expectClose(
      e.grad((x) => e.real(e.einsum('i,i->', x, w)), z),
      e.conj(w),
      0,
    );
    expectClose(
      e.grad((x) => e.sum(e.angle(x)), z),
      c128([4 / 25, 3 / 25, 0, 0], [2]),
      1e-15,
    );
    expect(e.grad((x) => e.imag(e.einsum('i,i->', x, w)), e.tensor([1, 1]))).toEqual(e.tensor([2, 6]));
  });

  test('of a function with a complex derivative use it forwards, and its conjugate backwards', () => {
    const z = random([5], 1);
    const t = random([5], 2);
    expectClose(
      e.jvp((x) => e.sin(x), z, t),
      e.mul(t, e.cos(z)),
      1e-15,
    );
    expectClose(
      e.vjp((x) => e.sin(x), z, t),
      e.mul(t, e.conj(e.cos(z))),
      1e-15,
    );
  });

  test('need a real loss', () =>
    expectRefusal(() => e.grad((x) => e.sum(x), random([2])), 'dtype', /loss of a gradient must be real/));
});
