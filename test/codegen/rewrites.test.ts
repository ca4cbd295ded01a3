/** Compiling a program does not change its answer, whatever its inputs hold. */

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { createRandom } from '../../src/base/random.js';
import { formatStage } from '../../src/codegen/explain/inspect.js';
import { observePasses } from '../../src/codegen/stages.js';
import * as e from '../../src/index.js';
import { contract, input, map } from '../../src/ir/build.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { verify } from '../../src/ir/verify.js';
import { cases, nativeCases } from '../support/effort.js';
import { describeUnless, requestDevice } from '../support/gpu.js';
import { describeNative } from '../support/native.js';
import { evaluate, statementLists } from '../support/statements.js';
import { expectClose, noise } from '../support/tensors.js';

const [device, missing] = await requestDevice().then(
  (found) => [found],
  (error) => [undefined, error.message],
);

const same = (found, right) =>
  found === right || (Number.isNaN(found) && Number.isNaN(right)) || Math.abs(found / right - 1) < 1e-4;

function expectSame(found, right) {
  expect(found.shape).toEqual(right.shape);
  const at = right.data.findIndex((value, k) => !same(found.data[k], value));
  expect(at, `${found.data[at]} for ${right.data[at]}`).toBe(-1);
}

/** Numbers near 1, times a factor for each tensor, with a few special values among them. */
function inputsFor({ shapes, seed }, factors, specials) {
  const random = createRandom(seed);
  const pick = (list) => list[Math.floor(random() * list.length)];
  const filled = (shape) => {
    const x = e.full(shape, pick(factors));
    return { shape, data: x.data.map((factor) => (random() < 0.06 ? pick(specials) : factor * (1 + random()))) };
  };
  return Object.fromEntries(shapes.map((shape, at) => [`x${at}`, filled(shape)]));
}

async function stagesOf(action) {
  const stages = [];
  const stop = observePasses((stage) => stages.push(stage));
  return [await action().finally(stop), Object.fromEntries(stages.map((stage) => [stage.pass, stage]))];
}

function testRewrites(options, runs) {
  const run = async (fn, inputs) => (await e.compile((v) => ({ y: fn(v) }), { inputs, ...options })).run(inputs);
  const expectAsOpByOp = async (fn, inputs) => expectSame((await run(fn, inputs)).y, fn(inputs));

  test('random programs give what their ops give one by one', () =>
    fc.assert(
      fc.asyncProperty(statementLists(fc.integer({ min: 1, max: 9 })), async (program) => {
        const shapes = Object.fromEntries(program.shapes.map((shape, at) => [`x${at}`, shape]));
        const [kernel, stages] = await stagesOf(() =>
          e.compile((v) => evaluate(program, v), { inputs: shapes, ...options }),
        );
        // Products that are bracketed anew have other intermediates, so only those may overflow differently.
        const isReordered = stages.merging.program !== stages.simplifying.program;
        const trials = [inputsFor(program, [1], [0]), inputsFor(program, [1], [Number.NaN])];
        if (!isReordered)
          trials.push(inputsFor(program, [1], [Infinity, -Infinity, 0]), inputsFor(program, [1, 1e25, 1e-25], [0]));
        for (const inputs of trials) {
          const found = await kernel.run(inputs);
          for (const [name, right] of Object.entries(evaluate(program, inputs))) expectSame(found[name], right);
        }
        kernel.dispose();
      }),
      { numRuns: runs },
    ));

  test('a NaN or an infinity stays in its own part of a concat', async () => {
    const inputs = {
      x: e.tensor([
        [1, 2],
        [3, 4],
      ]),
      s: e.tensor([1, Infinity]),
      z: e.tensor([[5, 6]]),
    };
    const { y } = await run(({ x, s, z }) => e.concat([e.mul(x, s), z]), inputs);
    expect([...y.data]).toEqual([1, Infinity, 3, Infinity, 5, 6]);
  });

  test('padding is an exact zero in a gradient and in the result of a spec', async () => {
    const inputs = { x: e.ones([3, 2]), w: e.tensor([[Infinity], [1]]) };
    const { y } = await run(({ x, w }) => e.grad(e.sum(e.matmul(e.slice(x, { start: 1 }), w)), x), inputs);
    expect([...y.data]).toEqual([0, 0, Infinity, 1, Infinity, 1]);
    const spec = 'dim i = 3, k = 2, j = 1\ninput x[i, k], w[k, j]\noutput y[i + 1 : 5, j] = x[i, k] * w[k, j]';
    expect([...(await (await e.compile(spec, options)).run(inputs)).y.data]).toEqual([
      0,
      Infinity,
      Infinity,
      Infinity,
      0,
    ]);
  });

  test.each([1e20, 1e-24])(
    'a rescaling of %d stays before its product, and one after it stays after',
    async (value) => {
      const inputs = {
        a: e.full([8, 64], value),
        b: e.full([64, 8], 1e-4),
        s: e.full([8, 1], 1 / value),
        v: e.ones([8]),
      };
      const gram = (unit) => e.matmul(unit, e.transpose(unit));
      expectClose(
        (await run(({ a }) => gram(e.mul(a, e.reciprocal(e.max(a, { axis: 1, keepDims: true })))), inputs)).y,
        e.full([8, 8], 64),
      );
      await expectAsOpByOp(({ a, s, v }) => e.matmul(gram(e.mul(a, s)), v), inputs);
      await expectAsOpByOp(({ a, b, s }) => e.matmul(e.mul(e.matmul(a, b), s), e.sum(a, { axis: 1 })), inputs);
      await expectAsOpByOp(({ a, b }) => e.matmul(e.mul(e.matmul(a, b), 1 / value), e.sum(a, { axis: 1 })), inputs);
    },
  );
}

describe('on WASM', () => testRewrites({}, cases(500)));
describe('on two threads', () => testRewrites({ threads: 2 }, cases(50)));
describeNative('on the native back end', () => testRewrites({ backend: 'native' }, nativeCases(30)));
describeUnless(missing, 'on WebGPU', () => testRewrites({ backend: 'webgpu', device }, cases(100)));

describe('the gradient by a copy counts only the uses of the copy', () => {
  const x = e.ones([2]);

  test.each([
    ['reshape', (v) => e.reshape(v, [2])],
    ['transpose', (v) => e.transpose(v)],
    ['einsum', (v) => e.einsum('i->i', v)],
    ['cast', (v) => e.cast(v, 'f32')],
    ['slice', (v) => e.slice(v, { start: 0 })],
    ['pad', (v) => e.pad(v, 0)],
    ['roll', (v) => e.roll(v, 2, { axis: 0 })],
    ['concat', (v) => e.concat([v])],
    ['broadcastTo', (v) => e.broadcastTo(v, [2])],
    ['pow', (v) => e.pow(v, 1)],
    ['sum', (v) => e.sum(v, { axis: [] })],
  ])('%s', async (_, copy) => {
    const gradients = ({ x }) => {
      const a = copy(x);
      return e.grad(e.sum(e.add(a, e.mul(x, 2))), { a, x });
    };
    expect((await e.compile(gradients, { inputs: { x } })).runSync({ x })).toEqual({ a: x, x: e.full([2], 3) });
  });

  test.each(['let a[i] = x[i]', 'let a = x', 'output a[i] = x[i]', 'let a[i] = f32(x[i])'])('%s', async (copy) => {
    const kernel = await e.compile(
      `dim i = 2\ninput x[i]\n${copy}\nlet l[] = sum[i](a[i] + 2 * x[i])\noutput y = grad(l, a)`,
    );
    expect(kernel.runSync({ x }).y).toEqual(x);
  });
});

describe('between passes', () => {
  const spec =
    'dim i = 9, j = 9, k = 9\ninput a[i, j], b[j, k], v[k]\nlet m[i, k] = a[i, j] * b[j, k]\noutput y[i] = m[i, k] * v[k]';

  test('each program prints as a spec with the same result, and kernels print as formulas', async () => {
    const inputs = { a: noise([9, 9], 1), b: noise([9, 9], 2), v: noise([9], 3) };
    const [kernel, stages] = await stagesOf(() => e.compile(spec));
    for (const stage of Object.values(stages).filter((one) => one.program)) {
      const printed = await e.compile(formatStage(stage), { backend: 'reference' });
      expectClose(printed.runSync(inputs).y, kernel.runSync(inputs).y);
    }
    expect(formatStage(stages.fusing)).toMatch(/^# After fusing\nrun: t\[j\] = sum\[k\]/);
  });

  test('the verifier names the rule that is broken', () => {
    const program = parseSpec(spec);
    const [a, , v] = program.inputs;
    const withResult = (node) => ({ ...program, outputs: [{ name: 'y', node }] });
    const product = program.outputs[0].node;
    expect(() => verify(program)).not.toThrow();
    expect(() => verify(withResult({ ...map('neg', v), args: [a] }))).toThrow(/arguments are scalars or have/);
    expect(() => verify(withResult({ ...product, dtype: 'f64' }))).toThrow(/operands have the result's type/);
    expect(() => verify(withResult({ ...product, result: [] }))).toThrow(/each axis has one index map/);
    expect(() => verify(withResult(input('stray', [9])))).toThrow(/an input is declared/);
    expect(() => verify(withResult(contract(product.operands, [])), program)).toThrow(/keeps the shapes/);
  });
});
