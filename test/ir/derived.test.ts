import fc from 'fast-check';
import { expect, test } from 'vitest';
import * as E from '../../src/index.js';
import { ceilDivide, floorDivide } from '../../src/ir/derived.js';
import { printSpec } from '../../src/ir/notation/print.js';
import { atMost, evaluate, formatSize, leastOf, minus, plus, type Size, times } from '../../src/ir/size.js';
import { trace } from '../../src/runtime/trace/trace.js';
import { expectClose, expectRefusal } from '../ops/harness.js';

const h = E.dim('h', 16);
const w = E.dim('w', 16);

test('nested quotients have the values of plain arithmetic, and keep to their bounds', () => {
  const small = fc.integer({ min: -4, max: 6 });
  const step = fc.record({ scale: small, shift: small, extra: small, divisor: fc.integer({ min: 1, max: 6 }) });
  const property = fc.property(fc.array(step, { maxLength: 4 }), fc.nat(40), (steps, n) => {
    let size: Size = h;
    let value = n;
    for (const { scale, shift, extra, divisor } of steps) {
      size = floorDivide(plus(plus(times(size, scale), shift), times(h, extra)), divisor);
      value = Math.floor((value * scale + shift + n * extra) / divisor);
    }
    return evaluate(size, new Map([['h', n]])) === value && leastOf(size) <= value;
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

test('two ways to one size compare equal', () => {
  const padded = plus(floorDivide(minus(h, 1), 2), 1);
  expect(formatSize(ceilDivide(padded, 2))).toBe('floor((h + 3)/4)');
  expect(floorDivide(plus(times(h, 2), 3), 8)).toEqual(floorDivide(plus(h, 1), 4));
  expect(atMost(times(floorDivide(h, 3), 3), h) && atMost(h, times(ceilDivide(h, 3), 3))).toBe(true);
  expect(atMost(h, times(floorDivide(h, 3), 3))).toBe(false);
});

const kernels = { k: E.randomNormal([3, 3, 2, 4], { seed: 1 }), wide: E.randomNormal([3, 2, 4, 4], { seed: 2 }) };

function network({ x, k, wide }: Record<string, E.Traced>) {
  const strided = E.tanh(E.conv(x, k, { stride: 2, padding: 'same' }));
  const sparse = E.conv(strided, wide, { stride: [5, 1], padding: 'same' });
  const pooled = E.avgPool(E.maxPool(strided, 2), 3, { stride: 2, padding: 1, countIncludePad: false });
  const loss = E.add(E.sum(E.square(sparse)), E.sum(E.square(pooled)));
  const order = E.argsort(E.sum(x, { axis: [0, 1, 3] }));
  return { sparse, pooled, order, thinned: E.slice(x, { axis: 2, step: -3 }), ...E.grad(loss, { dx: x, dk: k }) };
}

test('one kernel, or its printed spec, serves every image through strides and their gradients', async () => {
  const open = { inputs: { x: [1, h, w, 2] }, params: kernels };
  const spec = printSpec(trace(network, open));
  expect(spec).toContain('floor((h + 1)/2)');
  const compiled = [await E.compile(network, open), await E.compile(spec, { params: kernels })];
  for (const [height, width] of [
    [3, 4],
    [12, 9],
    [13, 18],
    [19, 7],
  ]) {
    const x = E.randomNormal([1, height, width, 2], { seed: height });
    const fixed = await E.compile(network, { inputs: { x }, params: kernels, backend: 'reference' });
    for (const kernel of compiled) {
      const results = kernel.runSync({ x }) as Record<string, E.Tensor>;
      for (const [name, value] of Object.entries(fixed.runSync({ x }))) expectClose(results[name], value, name, 1e-4);
    }
  }
});

test('a dimension that is a multiple comes back from a stride', async () => {
  const there = ({ x }: Record<string, E.Traced>) => ({
    y: E.add(x, E.convTranspose(E.avgPool(x, 2), E.ones([2, 1, 1]), { stride: 2 })),
  });
  await expect(E.compile(there, { inputs: { x: [1, h, 1] } })).rejects.toThrow('2*floor(h/2)');
  const kernel = await E.compile(there, { inputs: { x: [1, E.dim('h', 8, { multipleOf: 2 }), 1] } });
  expect([...kernel.runSync({ x: E.tensor([1, 3], [1, 2, 1]) }).y.data]).toEqual([3, 5]);
  expectRefusal(() => kernel.runSync({ x: E.ones([1, 3, 1]) }), /must have shape \[1, 2\*h_over_2, 1\]/);
});

test('a derived size tells nothing of its dimension', async () => {
  const spec = 'dim n ~ 8, m = floor(n / 2)\ninput x[m]\noutput y = x';
  await expect(E.compile(spec)).rejects.toThrow("'n' does not follow from the shape of any input");
});
