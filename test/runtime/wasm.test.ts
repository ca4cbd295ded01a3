import { afterEach, describe, expect, test, vi } from 'vitest';
import { compile, einsum, ones, tensor, toStored } from '../../src/index.js';
import { checkKernel, networks } from '../../src/testing/index.js';
import { testBackend } from '../support/backend.js';
import { cases } from '../support/effort.js';
import { LARGE, products } from '../support/programs.js';
import { expectRefusal } from '../support/tensors.js';

const EVERYTHING = { indexMaps: true, elementwise: true, open: true, stored: true };

describe('the reference back end', () => testBackend(() => ({ backend: 'reference' })));

describe('the wasm back end', () => {
  testBackend(() => ({}));

  test.each([
    ['networks', networks({ maxOperands: 6 }), 300],
    ['networks in f64', networks({ dtype: 'f64' }), 200],
    ['index maps, functions, open sizes and stored weights', networks(EVERYTHING), 300],
    ['all that in f64', networks({ ...EVERYTHING, dtype: 'f64' }), 150],
    ['gradients', networks({ ...EVERYTHING, gradients: true, maxPoints: 10_000 }), 150],
    ['products', products, 40],
  ])('agrees with the reference on random %s', (_, specs, runs) => checkKernel(specs, { runs: cases(runs) }));

  test('agrees with the reference on NaN and infinity', () =>
    checkKernel(networks(), { runs: cases(200), nonFinite: true }));

  test.each(Object.entries(LARGE))('agrees with the reference on %s', (_, spec) => checkKernel(spec, { runs: 1 }));

  test.each(['f16', 'bf16'])('a negative %s read by a lane of f64 leaves its neighbour alone', async (dtype) => {
    const spec = `dim j = 2\ninput x[]: f64\nparam w[5]: ${dtype}\noutput y[j] = x[] * w[2 * j - 1] + x[] * w[(0 - j) % 5]`;
    const kernel = await compile(spec, { params: { w: toStored(tensor([-1, -2, -3, -4, -5]), dtype) } });
    expect([...kernel.runSync({ x: ones([], { dtype: 'f64' }) }).y.data]).toEqual([-1, -7]);
  });

  test('refuses a program that could never fit', () =>
    expectRefusal(
      () => compile('input x[40000, 40000]\noutput y = x'),
      'memory',
      /4 GiB.*'x', of shape \[40000, 40000\]/,
    ));

  test('refuses an open size that does not fit', async () => {
    const kernel = await compile('dim n ~ 4, m = n\ninput x[n]\noutput y[n, m] = x[n] * x[m]');
    await expectRefusal(() => kernel.runSync({ x: ones([40_000]) }), 'memory', /'y', of shape \[40000, 40000\]/);
    expect(kernel.runSync({ x: ones([2]) }).y).toEqual(ones([2, 2]));
  });

  afterEach(() => vi.unstubAllGlobals());

  test('compiles an expression once for its shapes', () => {
    const construct = vi.fn((target, args) => Reflect.construct(target, args));
    vi.stubGlobal(
      'WebAssembly',
      Object.create(WebAssembly, { Module: { value: new Proxy(WebAssembly.Module, { construct }) } }),
    );
    for (let call = 0; call < 3; call++) einsum('xy,yz->zx', ones([3, 4]), ones([4, 5]));
    expect(construct).toHaveBeenCalledTimes(1);
  });
});
