import { expect, test } from 'vitest';
import { explainCpu as explain } from '../../src/codegen/cpu/explain.js';
import { planCpu } from '../../src/codegen/cpu/plan.js';
import { Factorized, packFactorized, quantize, ttMatrix, unpackFactorized } from '../../src/decompose/index.js';
import {
  add,
  compile,
  conv,
  dim,
  einsum,
  gather,
  grad,
  matmul,
  mean,
  ones,
  relu,
  reshape,
  slice,
  square,
  sum,
  type Tensor,
  tensor,
  transpose,
  type Value,
} from '../../src/index.js';
import { readTensors, writeSafetensors } from '../../src/io/index.js';
import { findOrder } from '../../src/plan/search.js';
import { trace } from '../../src/runtime/trace/trace.js';
import { hostMachine } from '../../src/runtime/wasm/features.js';
import { distance, random, randomFactors, refusal } from './helpers.js';

const thin = new Factorized(
  'ir,rj->ij',
  randomFactors([
    [11, 2],
    [2, 7],
  ]),
);
const padded = new Factorized(
  '[a, c, r], [r, b, d] -> [(a b) : 11, (c d) : 7]',
  randomFactors([
    [3, 2, 2],
    [2, 4, 4],
  ]),
);

test('a value made of your own factors describes itself', () => {
  expect(thin).toMatchObject({ shape: [11, 7], format: 'network', ranks: [2], parameters: 36, bytes: 288, error: NaN });
  expect(thin.toTensor()).toEqual(matmul(thin.factors[0], thin.factors[1]));
  const whole = einsum('[a, c, r], [r, b, d] -> [(a b), (c d)]', ...padded.factors);
  expect(distance(padded.toTensor(), slice(whole, { stop: [11, 7] }))).toBeLessThan(1e-14);
  expect(() => new Factorized('ir,rj->ij', [ones([2, 3]), ones([4, 2])])).toThrow(/'r'/);
  expect(() => thin.withFactors([ones([11, 3]), ones([3, 7])])).toThrow(/Factor 0 must have shape \[11, 2\]/);
});

const ops: Record<string, (w: Value) => Value> = {
  left: (w) => matmul(random([3, 11]), w),
  right: (w) => einsum('ij,j->i', w, random([7])),
  twice: (w) => einsum('ij,ij->', w, w),
  gram: (w) => einsum('ij,ik->jk', w, w),
  elementwise: (w) => einsum('ij,ij->ij', w, random([11, 7])),
  window: (w) => einsum('[i + p, j], [p] -> [i, j]', w, random([3])),
  sum: (w) => sum(w),
  mean: (w) => mean(w, { axis: 0 }),
  add: (w) => add(w, 1),
  relu,
  transpose: (w) => transpose(w),
  reshape: (w) => reshape(w, [7, 11]),
  slice: (w) => slice(w, { stop: [5, 3] }),
  gather: (w) => gather(w, tensor([10, 0], { dtype: 'i32' })),
};

test.each(Object.entries(ops))('%s reads a factorized operand as its tensor', async (_, op) => {
  for (const w of [thin, padded]) {
    const expected = op(w.toTensor()) as Tensor;
    expect(distance(op(w) as Tensor, expected)).toBeLessThan(1e-13);
    for (const backend of ['wasm', 'reference'] as const) {
      const params = { a: w.factors[0], b: w.factors[1] };
      const kernel = await compile(({ a, b }) => ({ y: op(w.withFactors([a, b])) }), { params, backend });
      expect(distance(kernel.runSync({}).y, expected)).toBeLessThan(1e-13);
    }
  }
});

test('factors may be stored, and the batch open', async () => {
  const w = padded.withFactors(padded.factors.map((factor) => quantize(factor, { axis: 0 })));
  const x = ones([3, 11]);
  const expected = matmul(x, w.toTensor());
  expect(distance(matmul(x, w), expected)).toBeLessThan(1e-6);
  const kernel = await compile(({ x }) => ({ y: matmul(x, w) }), { inputs: { x: [dim('n', 4), 11] } });
  expect(distance(kernel.runSync({ x }).y, expected)).toBeLessThan(1e-6);
});

test('a factorized kernel convolves', () => {
  const kernel = new Factorized(
    'pqr,cr,or->pqco',
    randomFactors([
      [3, 3, 2],
      [4, 2],
      [5, 2],
    ]),
  );
  const x = random([1, 6, 6, 4]);
  expect(distance(conv(x, kernel, { padding: 1 }), conv(x, kernel.toTensor(), { padding: 1 }))).toBeLessThan(1e-13);
});

test('gradients reach the factors', () => {
  const x = random([3, 11]);
  const found = grad((factors) => sum(square(matmul(x, padded.withFactors(factors)))), padded.factors);
  const expected = grad((factors) => sum(square(matmul(x, padded.withFactors(factors).toTensor()))), padded.factors);
  for (const at of [0, 1]) expect(distance(found[at], expected[at])).toBeLessThan(1e-13);
});

test('the planner applies the factors to a small batch, also when they are padded', () => {
  const expression = '[a, d, r], [r, b, e, s], [s, c, f] -> [(a b c) : 4093, (d e f) : 4091]';
  const inputs = { x: [1, 4093], a: [16, 16, 2], b: [2, 16, 16, 2], c: [2, 16, 16] };
  const program = trace(({ x, a, b, c }) => ({ y: matmul(x, new Factorized(expression, [a, b, c])) }), { inputs });
  expect(explain(planCpu(program, hostMachine(), findOrder)).multiplyAdds).toBeLessThan(1e6);
});

test('a tensor too large to form can be an operand', () => {
  const sites = Array.from({ length: 16 }, (_, at) => at);
  const inputs = sites.map((at) => [`r${at}`, at, `r${(at + 1) % 16}`]);
  const ring = new Factorized(
    { inputs, output: sites },
    sites.map(() => ones([1, 8, 1])),
  );
  expect(einsum({ inputs: [sites, sites] }, ring, ring).data[0]).toBe(8 ** 16);
  const wide = new Factorized(
    '[a], [b], [c], [d] -> [(a b) : 99991, (c d) : 99989]',
    [250, 400, 250, 400].map((n) => ones([n])),
  );
  expect(sum(wide).data[0] / (99991 * 99989)).toBeCloseTo(1, 5);
});

test("einsum's options apply to the factors", () => {
  const x = random([7]);
  expect(distance(einsum('ij,j', thin, x, { objective: 'flops' }), matmul(thin, x))).toBeLessThan(1e-14);
  expect(() => einsum('ij,j', thin, x, { path: [[0, 1]] })).toThrow(/Pass its factors/);
});

test('factorized tensors go through a safetensors file whole', async () => {
  const fit = await ttMatrix(random([13, 8]), { rank: 99 });
  const small = thin.withFactors(thin.factors.map((factor) => quantize(factor, { bits: 4 })));
  const values = new Map(Object.entries({ fit, small, 'fit.factor0': ones([2]) }));
  const { tensors, metadata } = packFactorized(values);
  expect(unpackFactorized(readTensors(writeSafetensors(tensors, { metadata }), { keepStored: true }))).toEqual(values);
});

test('a newer or damaged record is refused', () => {
  const { tensors, metadata } = packFactorized(new Map([['w', thin]]));
  const text = metadata.get('einloom.factorized') as string;
  for (const [changed, message] of [
    [text.replace('"version":1', '"version":2'), /format version 2/],
    [text.slice(0, -1), /not JSON/],
    ['null', /lacks a field/],
    [text.replace('w.factor1', 'other'), /lacks its factor 'other'/],
    [text.replace('ir,rj', 'ir,jr'), /factors of 'w' do not fit/],
  ] as const) {
    const packed = { tensors, metadata: new Map([['einloom.factorized', changed]]) };
    expect(() => unpackFactorized(packed)).toThrow(refusal('file', message));
  }
});
