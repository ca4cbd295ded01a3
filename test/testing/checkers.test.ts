import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { compile, tensor, toStored } from '../../src/index.js';
import { checkGradient, checkKernel, networks, tensors } from '../../src/testing/index.js';
import { cases } from '../support/effort.js';
import { expectRefusal } from '../support/tensors.js';

const LAYER = 'dim n = 40, i = 30, o = 20\ninput x[n, i]\nparam w[i, o]\noutput y[n, o] = tanh(x[n, i] * w[i, o])\n';

/** A compiler whose kernels spoil their first output. */
const faulty = (spoil) => async (spec, options) => {
  const kernel = await compile(spec, options);
  return {
    async run(inputs) {
      const outputs = await kernel.run(inputs);
      spoil(outputs.y.data);
      return outputs;
    },
  };
};

describe('checkKernel', () => {
  test('catches a wrong ragged edge, and shrinks the network', async () => {
    const compile = faulty((data) => data.length > 4 && data.length % 4 !== 0 && data.fill(0, -1));
    const error = await checkKernel(networks({ maxOperands: 6 }), { runs: 200, compile }).catch((thrown) => thrown);
    expect(error).toMatchObject({
      code: 'check',
      message: expect.stringMatching(/'y' at \[.*\] is 0, but the reference gives/),
    });
    expect(error.message.match(/^(input|param) /gm)).toHaveLength(1);
  });

  test("catches an error of a thousandth that only a spec's own sizes show, and shrinks them", async () => {
    const compile = faulty((data) => data.length > 100 && data.set(data.map((value) => value * 1.001)));
    await expectRefusal(() => checkKernel(LAYER, { compile }), 'check', /dim n = \d+, i = 1, o = \d+/);
  });

  test('reports a kernel that throws', () =>
    expectRefusal(
      () => checkKernel(LAYER, { compile: () => Promise.reject(new Error('no')) }),
      'check',
      /Error: no.*n = 1, i = 1, o = 1/s,
    ));

  test('can be cancelled', async () => {
    await expect(checkKernel(LAYER, { signal: AbortSignal.abort(new Error('enough')) })).rejects.toThrow('enough');
  });
});

describe('checkGradient', () => {
  test('passes autodiff on random networks', () =>
    checkGradient(networks({ indexMaps: true, elementwise: true, open: true, maxPoints: 500 }), { runs: cases(150) }));

  test('holds what stopGradient hides', () =>
    checkGradient(
      'dim n = 5\ninput x[n]\noutput y[n] = log(x[n]) * stopGradient(x[n]) + roundStraightThrough(4 * x[n])',
      { runs: 8 },
    ));

  const byHand = (slope) =>
    `${LAYER}output loss[] = y[n, o]\nlet slope[n, o] = ${slope}\noutput dw[i, o] = x[n, i] * slope[n, o]`;
  const gradients = { dw: { of: 'loss', wrt: 'w' } };

  test('passes a right gradient, and catches a wrong one', async () => {
    await checkGradient(byHand('1 - y[n, o] * y[n, o]'), { gradients, runs: 5 });
    await expectRefusal(
      () => checkGradient(byHand('1 - y[n, o]'), { gradients }),
      'check',
      /'dw'.*finite differences.*n = 1, i = 1, o = 1/s,
    );
  });

  test('does not pass what it could not check', () =>
    expectRefusal(() => checkGradient('input x[]\noutput y[] = log(x[] - 2)', { runs: 3 }), 'check', /not finite/));
});

test.each([
  ['backend', () => checkKernel(LAYER, { backend: 'gpu' })],
  ['device', () => checkKernel(LAYER, { backend: 'webgpu', device: {} })],
  ['maxOperands', () => networks({ maxOperands: 0 })],
  ['maxPoints', () => networks({ maxPoints: Number.NaN })],
  ['dtype', () => networks({ dtype: 'i32' })],
  ['dtype', () => tensors([2], { dtype: 'f16' })],
])('a bad %s is refused, and not blamed on a spec', (name, action) => expectRefusal(action, 'argument', name));

test('tensors have the shape and the type that were asked for', () => {
  const samples = fc.sample(tensors(fc.constantFrom([], [2, 30]), { dtype: 'f64', nonFinite: true }), {
    numRuns: 20,
    seed: 1,
  });
  expect(
    samples.every(({ data, shape }) => data instanceof Float64Array && data.length === (shape.length ? 60 : 1)),
  ).toBe(true);
  expect(samples.some(({ data }) => data.some(Number.isNaN))).toBe(true);
});

test('toStored rounds to the nearest, ties to even, and refuses what does not fit', async () => {
  const values = tensor([1, -2, 65504, 2 ** -24, 1 + 2 ** -11, 1 + 3 * 2 ** -11, -0, Infinity]);
  expect([...toStored(values, 'f16').data]).toEqual([0x3c00, 0xc000, 0x7bff, 1, 0x3c00, 0x3c02, 0x8000, 0x7c00]);
  expect([...toStored(tensor([1, -3.140625]), 'bf16').data]).toEqual([0x3f80, 0xc049]);
  expect([...toStored(tensor([-8, 7, 2.5]), 'i4').data]).toEqual([0x78, 2]);
  await expectRefusal(() => toStored(tensor([1, 70000]), 'f16'), 'dtype', /Element 1 is 70000/);
});
