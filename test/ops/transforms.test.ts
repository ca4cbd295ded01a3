import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { explainCpu as explain } from '../../src/codegen/cpu/explain.js';
import { WASM_PORTABLE } from '../../src/codegen/cpu/machine.js';
import { planCpu } from '../../src/codegen/cpu/plan.js';
import * as e from '../../src/index.js';
import { allNodesOf } from '../../src/ir/program.js';
import { findOrder } from '../../src/plan/search.js';
import { trace } from '../../src/runtime/trace/trace.js';

const random = (shape, seed = 1) => e.randomNormal(shape, { seed, dtype: 'f64' });
const worst = (a, b) =>
  a.reduce((most, value, at) => Math.max(most, Math.abs(value - b[at])), a.length === b.length ? 0 : 1);
const multiplyAdds = (fn, inputs) => explain(planCpu(trace(fn, { inputs }), WASM_PORTABLE, findOrder)).multiplyAdds;

/** The definition, on the interleaved parts of one vector. */
function dft(z) {
  const n = z.length / 2;
  const out = new Float64Array(2 * n);
  for (let k = 0; k < n; k++) {
    for (let j = 0; j < n; j++) {
      const angle = (-2 * Math.PI * ((j * k) % n)) / n;
      out[2 * k] += z[2 * j] * Math.cos(angle) - z[2 * j + 1] * Math.sin(angle);
      out[2 * k + 1] += z[2 * j] * Math.sin(angle) + z[2 * j + 1] * Math.cos(angle);
    }
  }
  return out;
}

describe('Fourier transforms', () => {
  test.each([1, 2, 3, 8, 12, 16, 35, 61, 67, 134, 160, 512, 1000])('of length %i follow the definition', (n) => {
    const z = random([n, 2]);
    expect(worst(e.fft(z).data, dft(z.data))).toBeLessThan(1e-10);
    expect(worst(e.ifft(e.fft(z)).data, z.data)).toBeLessThan(1e-12);
    const x = random([n]);
    const half = dft([...x.data].flatMap((value) => [value, 0])).slice(0, 2 * ((n >> 1) + 1));
    expect(worst(e.rfft(x).data, half)).toBeLessThan(1e-10);
    expect(worst(e.irfft(e.rfft(x), { size: n }).data, x.data)).toBeLessThan(1e-12);
  });

  test('run along any axis, beside an open one', async () => {
    const kernel = await e.compile(({ x }) => ({ y: e.rfft(x, { axis: 1 }) }), {
      inputs: { x: { shape: [e.dim('n', 4), 24, 3], dtype: 'f64' } },
    });
    const x = random([2, 24, 3]);
    const expected = e.transpose(e.rfft(e.transpose(x, [0, 2, 1])), [0, 2, 1, 3]);
    expect(worst(kernel.runSync({ x }).y.data, expected.data)).toBeLessThan(1e-12);
  });

  test('turn a cyclic convolution into a product', () => {
    const [w, x] = [random([3, 2, 20], 1), random([2, 20], 2)];
    const direct = e.einsum('[p, q, (u - v) % 20], [q, v] -> [p, u]', w, x, { sizes: { u: 20 } });
    expect(worst(e.irfft(e.complexEinsum('pqk,qk->pk', e.rfft(w), e.rfft(x))).data, direct.data)).toBeLessThan(1e-12);
  });

  test('cost n log n, for a prime length too', () => {
    for (const n of [4096, 4099])
      expect(multiplyAdds(({ z }) => ({ y: e.fft(z) }), { z: [n, 2] })).toBeLessThan(200 * n * Math.log2(n));
  });

  test('refuse what is not complex', () => {
    expect(() => e.fft(random([8]))).toThrow(/last axis has size 2.*\[8\]/);
    expect(e.toArray(e.conj(e.tensor([[1, 2]])))).toEqual([[1, -2]]);
  });
});

describe('hadamard', () => {
  test.each([1, 2, 16, 128, 1024])('of length %i equals the butterflies', (n) => {
    const x = random([2, n]);
    const y = x.data.slice();
    for (let half = 1; half < n; half *= 2) {
      for (let at = 0; at < 2 * n; at++)
        if (!(at & half)) [y[at], y[at + half]] = [y[at] + y[at + half], y[at] - y[at + half]];
    }
    expect(worst(e.hadamard(x).data, y)).toBeLessThan(1e-11);
  });

  test('costs n log n, and needs a power of two', () => {
    expect(multiplyAdds(({ x }) => ({ y: e.hadamard(x) }), { x: [4096] })).toBeLessThan(4 * 4096 * 12);
    expect(() => e.hadamard(random([12]))).toThrow(/power of two.*size 12/);
  });
});

describe('sparseMatmul', () => {
  const masked = (shape, keep, seed = 1) => ({
    shape,
    data: random(shape, seed).data.map((value, at) => (keep(at, value) ? value : 0)),
  });

  test('equals the dense product', () => {
    const size = fc.integer({ min: 1, max: 40 });
    fc.assert(
      fc.property(size, size, size, fc.nat(30), (batch, rows, columns, threshold) => {
        const [x, w] = [
          random([batch, rows]),
          masked([rows, columns], (_, value) => Math.abs(value) > threshold / 10, 2),
        ];
        expect(worst(e.sparseMatmul(x, e.toSparse(w)).data, e.matmul(x, w).data)).toBeLessThan(1e-12);
      }),
      { numRuns: 40 },
    );
  });

  test('holds a 2:4 pattern in half the values, and keeps its gradient on the pattern', () => {
    const w = masked([16, 5], (at) => (Math.floor(at / 5) + (at % 5)) % 4 < 2);
    const [sparse, x] = [e.toSparse(w), random([3, 16])];
    expect([sparse.values.shape, sparse.columns]).toEqual([[5, 8], undefined]);
    const slopes = e.grad((values) => e.sum(e.square(e.sparseMatmul(x, { ...sparse, values }))), sparse.values);
    const dense = e.grad((matrix) => e.sum(e.square(e.matmul(x, matrix))), w);
    expect(
      worst(
        slopes.data,
        [...sparse.rows.data].map((row, at) => dense.data[5 * row + (at >> 3)]),
      ),
    ).toBeLessThan(1e-12);
  });

  describe('of a 2:4 matrix', () => {
    const PAIRS = ['01', '02', '03', '12', '13', '23'];
    /** Every pair of rows occurs. */
    const twoOfFour = (height, width) =>
      masked([height, width], (at) => {
        const row = Math.floor(at / width);
        return PAIRS[((row >> 2) + 5 * (at % width)) % 6].includes(String(row % 4));
      });

    test.each([1, 3, 4, 19])('equals the dense product at batch %i, with positions in place of rows', async (batch) => {
      for (const [height, width] of [
        [4, 1],
        [24, 7],
        [264, 67],
      ]) {
        const [x, w] = [random([batch, height], 2), twoOfFour(height, width)];
        const { shape, values, positions } = e.toSparse(w);
        const kernel = await e.compile(({ x, ...parts }) => ({ y: e.sparseMatmul(x, { shape, ...parts }) }), {
          inputs: { x },
          params: { values, positions },
        });
        expect(positions.data.byteLength).toBeLessThanOrEqual(Math.ceil(values.data.length / 4) + 3);
        expect(worst((await kernel.run({ x })).y.data, e.matmul(x, w).data)).toBeLessThan(1e-12);
        expect(worst(e.sparseMatmul(x, e.toSparse(w)).data, e.matmul(x, w).data)).toBeLessThan(1e-12);
      }
    });

    test.each([1, 5])('has the gradients of the general form at batch %i', (batch) => {
      const [x, { shape, values, rows, positions }] = [random([batch, 24], 2), e.toSparse(twoOfFour(24, 7))];
      const slopes = (pattern) => [
        e.grad((v) => e.sum(e.square(e.sparseMatmul(x, { shape, values: v, ...pattern }))), values),
        e.grad((v) => e.sum(e.square(e.sparseMatmul(v, { shape, values, ...pattern }))), x),
      ];
      const expected = slopes({ rows });
      for (const [at, { data }] of slopes({ positions }).entries())
        expect(worst(data, expected[at].data)).toBeLessThan(1e-12);
    });

    test('follows rows that replace its own', () => {
      const sparse = e.toSparse({ data: Float64Array.of(1, 2, 0, 0), shape: [4, 1] });
      sparse.rows = { data: Int32Array.of(2, 3), shape: [1, 2] };
      expect([...e.sparseMatmul({ data: Float64Array.of(1, 10, 100, 1000), shape: [4] }, sparse).data]).toEqual([2100]);
    });

    test('follows rows that are edited in place, within the pattern and beyond it', () => {
      const sparse = e.toSparse({ data: Float64Array.of(1, 2, 0, 0), shape: [4, 1] });
      const product = () => e.sparseMatmul({ data: Float64Array.of(1, 10, 100, 1000), shape: [4] }, sparse).data[0];
      expect(product()).toBe(21);
      for (const [rows, expected] of [
        [[1, 3], 2010],
        [[3, 1], 1020],
        [[2, 2], 300],
      ]) {
        sparse.rows.data.set(rows);
        expect(product()).toBe(expected);
      }
      sparse.rows.data.set([2, 4]);
      expect(product).toThrow(/position 4/i);
    });

    test('refuses positions of another matrix', () => {
      const [{ shape, values }, { positions }] = [e.toSparse(twoOfFour(8, 3)), e.toSparse(twoOfFour(8, 4))];
      expect(() => e.sparseMatmul(random([8]), { shape, values, positions })).toThrow(/do not fit a 2:4 matrix/);
    });
  });

  describe('with a quarter of the entries or more, as params', () => {
    const keeps = { 'whole columns': (at) => (at + Math.floor(at / 70)) % 2 === 0, runs: (at) => at % 70 < 30 };
    const layerFor =
      (shape) =>
      ({ x, ...parts }) => ({ y: e.sparseMatmul(x, { shape, ...parts }) });

    test.each(Object.keys(keeps))(
      'in %s, gives what lookups give, also for an infinite input and new rows',
      async (name) => {
        const { shape, ...params } = e.toSparse(masked([64, 70], keeps[name]));
        const x = random([3, 64], 2);
        const kernel = await e.compile(layerFor(shape), { inputs: { x }, params });
        const expectSame = () => {
          const found = kernel.runSync({ x }).y.data;
          const expected = e.sparseMatmul(x, { shape, ...params }).data;
          expect([...found].map((value) => value.toFixed(9))).toEqual([...expected].map((value) => value.toFixed(9)));
        };
        expectSame();
        params.rows.data.fill(5, 0, 4);
        kernel.setParams(params);
        expectSame();
        x.data[70] = Infinity;
        expectSame();
      },
    );

    test('has the gradients of the product by lookups', async () => {
      const { shape, ...params } = e.toSparse(masked([64, 70], keeps.runs));
      const x = random([3, 64], 2);
      const slopes = ({ x: input, values, ...pattern }) => {
        const loss = (u, v) => e.sum(e.square(e.sparseMatmul(u, { shape, values: v, ...pattern })));
        return { ofX: e.grad((u) => loss(u, values), input), ofValues: e.grad((v) => loss(input, v), values) };
      };
      const found = (await e.compile(slopes, { inputs: { x }, params })).runSync({ x });
      for (const [name, { data }] of Object.entries(slopes({ x, ...params })))
        expect(worst(found[name].data, data)).toBeLessThan(1e-9);
    });

    test('looks nothing up in a run', () => {
      const { shape, ...params } = e.toSparse(masked([64, 70], keeps.runs));
      const lookups = (declarations) =>
        allNodesOf(trace(layerFor(shape), declarations)).filter(({ kind }) => kind === 'gather');
      expect(lookups({ inputs: { x: [64] }, params })).toHaveLength(0);
      expect(lookups({ inputs: { x: [64], ...params } })).toHaveLength(1);
    });
  });

  test('costs what its non-zeros do, even when one column is full', () => {
    const { shape, ...parts } = e.toSparse(masked([200, 200], (at) => at % 200 === 0 || at % 97 === 0));
    const cost = multiplyAdds(({ x, ...rest }) => ({ y: e.sparseMatmul(x, { shape, ...rest }) }), {
      x: [200],
      ...parts,
    });
    expect(cost).toBeLessThan(3 * (200 + 40000 / 97));
  });
});
