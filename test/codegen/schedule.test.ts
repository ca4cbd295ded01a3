/** What the compiler makes of a program, read from its explanation. */

import { describe, expect, test } from 'vitest';
import { explainCpu as explain } from '../../src/codegen/cpu/explain.js';
import { onArm, WASM_PORTABLE, WASM_RELAXED, WASM_WIDENED } from '../../src/codegen/cpu/machine.js';
import { MATH } from '../../src/codegen/cpu/math/library.js';
import { planCpu } from '../../src/codegen/cpu/plan.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { signatureOf } from '../../src/ir/signature.js';
import { findOrder } from '../../src/plan/search.js';
import { checkParams } from '../../src/runtime/checks.js';
import { HostKernel } from '../../src/runtime/kernel.js';
import { generate, instantiateWith } from '../../src/runtime/wasm/jit.js';
import { checkKernel } from '../../src/testing/index.js';
import { cases } from '../support/effort.js';
import { LARGE, products } from '../support/programs.js';

const planOf = (spec, engine = WASM_PORTABLE) => planCpu(parseSpec(spec), engine, findOrder);
const explained = (spec) => explain(planOf(spec));
const formulas = (spec, phase = 'run') =>
  explained(spec).kernels.flatMap((kernel) => (kernel.phase === phase ? kernel.formula : []));
const SQUARE = 'dim n = 32, i = 32, j = 32, k = 32\n';

describe('simplification', () => {
  test('elementwise work rides in loads and stores, and dead code goes', () => {
    const spec = `${SQUARE}input x[n, i], w[j, i], b[j]\nlet unused[n] = x[n, i]\noutput y[j, n] = relu(exp(x[n, i]) * w[j, i] + b[j])`;
    expect(formulas(spec)).toEqual(['y[j, n] = relu(sum[i](exp(x[n, i]) * w[j, i]) + b[j])']);
  });

  test('a common subexpression is computed once', () => {
    const spec = `${SQUARE}input x[n, i], w[i, 32]\noutput a[n, j] = exp(x[n, i] * w[i, j])\noutput b[n, k] = sin(x[n, i] * w[i, k])`;
    expect(explained(spec).multiplyAdds).toBe(32 ** 3);
  });

  test('nested contractions merge, so that the planner can beat the brackets', () => {
    const spec = `${SQUARE}input a[i, j], b[j, k], v[k]\nlet m[i, k] = a[i, j] * b[j, k]\noutput y[i] = m[i, k] * v[k]`;
    expect(explained(spec).multiplyAdds).toBe(2 * 32 ** 2);
  });

  test('a product that is used twice is computed once', () => {
    const spec =
      'dim n = 100, c = 64, i = 8, j = 8\ninput x[n, c], w[c, i]\nlet p[n, i] = x[n, c] * w[c, i]\noutput y[i, j] = p[n, i] * p[n, j]';
    expect(explained(spec).multiplyAdds).toBe(100 * 64 * 8 + 100 * 8 * 8);
  });

  test('a group that its axis cuts short is ordered as a whole one is', async () => {
    const spec = (size) => `dim a = 8, b = 8, i = 5, j = 6, r = 2
input x[a, b], u[a, i, r], v[r, b, j]
output y[(i j) : ${size}] = x[a, b] * u[a, i, r] * v[r, b, j]`;
    expect(explained(spec(29)).multiplyAdds).toBe(explained(spec(30)).multiplyAdds);
    await checkKernel(spec(29), { runs: 8 });
  });

  test('work on params alone is done when they are bound', () => {
    const spec = `${SQUARE}input x[n, i]\nparam a[i, j], b[j, k]\noutput y[n, k] = x[n, i] * tanh(a[i, j] * b[j, k])`;
    expect([formulas(spec, 'bind'), formulas(spec)]).toEqual([
      [expect.stringMatching(/tanh/)],
      [expect.not.stringMatching(/tanh/)],
    ]);
  });

  test('a sum is not repeated along an index that it is broadcast over', () => {
    expect(explained(`${SQUARE}input x[n, i]\noutput y[n, j] = x[n, i]`).multiplyAdds).toBe(32 ** 2);
  });

  test('forward and all gradients cost three forward passes', () => {
    const spec = `dim n = 16, i = 8, j = 8, k = 8, p = 8, q = 8, r = 8
input x[n, i, j, k], a[i, p], b[j, q], c[k, r]
output y[n, p, q, r] = x[n, i, j, k] * a[i, p] * b[j, q] * c[k, r]`;
    const loss = 'output loss[] = sum[n, p, q, r](sin(y[n, p, q, r]))';
    const gradients = [...'xabc'].map((name) => `output d${name} = grad(loss, ${name})`).join('\n');
    expect(explained(`${spec}\n${loss}\n${gradients}`).multiplyAdds).toBeLessThan(3.1 * explained(spec).multiplyAdds);
  });
});

test('the gradient of a factor before a convolution costs no more than the forward pass', async () => {
  const forward = `dim n = 2, h = 12, p = 3, q = 3, w = 12, c = 16, o = 16, r = 8
input x[n, h, w, c], g[n, h, w, o], u[c, r], k[p, q, r], v[r, o]
let y[n, h, w, o] = x[n, h + p - 1, w + q - 1, c] * u[c, r] * k[p, q, r] * v[r, o]`;
  const backward = `${forward}\nlet loss[] = y[n, h, w, o] * g[n, h, w, o]\noutput du = grad(loss, u)`;
  expect(explained(backward).multiplyAdds).toBeLessThanOrEqual(explained(`${forward}\noutput z = y`).multiplyAdds);
  await checkKernel(backward, { runs: 10 });
});

describe('memory', () => {
  test('a convolution stores no patch matrix', () => {
    const spec = `dim h = 56, w = 56, p = 3, q = 3, c = 64, o = 64
input x[h, w, c], k[p, q, c, o]
output y[h, w, o] = x[h + p - 1, w + q - 1, c] * k[p, q, c, o]`;
    expect(explained(spec).peakBytes).toBeLessThan(3 * 4 * 56 * 56 * 64);
  });

  test('stored weights are never expanded whole', () => {
    const spec = 'dim n = 32, i = 2048, j = 2048\ninput x[n, i]\nparam w[i, j]: i4\noutput y[n, j] = x[n, i] * w[i, j]';
    expect(explained(spec).peakBytes).toBeLessThan(1.3 * 2048 ** 2);
  });

  test.each(['a chain of mode products', 'softmax', 'attention'])('%s runs in blocks', (name) => {
    expect(explained(LARGE[name]).kernels.some(({ method }) => /in a chain/.test(method))).toBe(true);
  });
});

describe('modules', () => {
  test('are the same bytes every time', () => {
    const bytes = () => generate(planOf(LARGE.attention, WASM_RELAXED)).bytes;
    expect(bytes()).toEqual(bytes());
  });

  test('hold steps of one form once', () => {
    const size = (count) => {
      const steps = Array.from({ length: count }, (_, at) =>
        `let h${at + 1}[n, i] = tanh(h${at}[n, j] * w[j, i])`.replace(/h0\[n, j\]/, 'x[n, j]'),
      );
      return generate(planOf(`${SQUARE}input x[n, j], w[j, i]\n${steps.join('\n')}\noutput y = h${count}`)).bytes
        .length;
    };
    expect(size(100) - size(10)).toBeLessThan(90 * 40);
  });

  // Node 20 has no fused multiply-add, but the tiles of the other engines are as valid without it.
  test.each([
    ['portable', WASM_PORTABLE],
    ['relaxed', WASM_RELAXED],
    ['widened', WASM_WIDENED],
    ['portable ARM', onArm(WASM_PORTABLE)],
    ['relaxed ARM', onArm(WASM_RELAXED)],
  ])('with %s tiles agree with the reference', (_, engine) => {
    const compile = async (spec, { params }) => {
      const signature = signatureOf(parseSpec(spec));
      const plan = { ...planOf(spec, engine), machine: WASM_PORTABLE };
      return new HostKernel(signature, instantiateWith(MATH, plan), checkParams(signature.param, params));
    };
    return checkKernel(products, { runs: cases(25), seed: 2, compile });
  });
});
