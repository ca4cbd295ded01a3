import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { explainCpu } from '../../src/codegen/cpu/explain.js';
import { WASM_PORTABLE } from '../../src/codegen/cpu/machine.js';
import { peakBytes, planCpu } from '../../src/codegen/cpu/plan.js';
import { readsOf, timesRun, workOf } from '../../src/codegen/loop-nest.js';
import * as e from '../../src/index.js';
import { overBatch } from '../../src/ir/batch.js';
import { printSpec } from '../../src/ir/notation/print.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { findOrder } from '../../src/plan/search.js';
import { compileProgram } from '../../src/runtime/compile.js';
import { trace } from '../../src/runtime/trace/trace.js';
import { generate } from '../../src/runtime/wasm/jit.js';
import { checkGradient, checkKernel } from '../../src/testing/index.js';
import { samplesFor, sampleValues } from '../../src/testing/samples.js';
import { cases } from '../support/effort.js';
import { LOOPS, RECURRENT } from '../support/loops.js';
import { evaluate, fitted, statementLists } from '../support/statements.js';
import { expectClose, expectRefusal, noise } from '../support/tensors.js';

/** The same loop, written out step by step. */
function unrolled(step, initial, xs, { reverse = false } = {}) {
  const length = xs.shape[0];
  const ys = [];
  let carry = initial;
  for (let count = 0; count < length; count++) {
    const at = reverse ? length - 1 - count : count;
    const x = e.einsum(`[${at}, b, i] -> [b, i]`, xs);
    [carry, ys[at]] = step(carry, x);
  }
  return [carry, e.stack(ys)];
}

/** A gated layer with two carries. `u` is captured both as it is and through a function of it. */
function gated(loop, reverse, { xs, h, w, u }) {
  const decay = e.sigmoid(u);
  const step = ({ h, c }, x) => {
    const z = e.add(e.matmul(x, w), e.matmul(h, u));
    const next = e.add(e.mul(e.sigmoid(z), c), e.tanh(e.matmul(c, decay)));
    return [{ c: next, h: e.tanh(next) }, e.mul(next, z)];
  };
  const [last, ys] = loop(step, { h, c: e.mul(h, 0.5) }, xs, { reverse });
  return { ys, loss: e.add(e.sum(e.sin(ys)), e.sum(e.mul(last.h, last.c))) };
}

const VALUES = {
  xs: noise([4, 2, 3], 1, 'f64'),
  h: noise([2, 5], 2, 'f64'),
  w: noise([3, 5], 3, 'f64'),
  u: noise([5, 5], 4, 'f64'),
};

async function expectAsUnrolled(results) {
  const run = async (loop, backend) =>
    (await e.compile((v) => results(loop, v), { inputs: VALUES, backend })).run(VALUES);
  const expected = await run(unrolled, 'reference');
  for (const backend of ['reference', 'wasm']) {
    const found = await run(e.scan, backend);
    for (const name of Object.keys(expected)) expectClose(found[name], expected[name], 1e-10);
  }
}

describe('against the unrolled loop', () => {
  test.each([false, true])('values and gradients, with reverse: %s', (reverse) =>
    expectAsUnrolled((loop, v) => {
      const { ys, loss } = gated(loop, reverse, v);
      return { ys, loss, ...e.grad(loss, { dxs: v.xs, dh: v.h, dw: v.w, du: v.u }) };
    }),
  );

  test('through steps with a large tensor inside', () =>
    expectAsUnrolled((loop, v) => {
      const wide = e.einsum('ij,k->ijk', v.u, e.arange(30, { dtype: 'f64' }));
      const step = (h, x) => {
        const next = e.mean(e.sin(e.einsum('bi,ijk->bjk', e.add(h, e.matmul(x, v.w)), wide)), { axis: 2 });
        return [next, e.mean(e.cos(e.einsum('bi,ij,jlk->blk', x, v.w, wide)), { axis: 2 })];
      };
      const [last, ys] = loop(step, v.h, v.xs);
      const loss = e.add(e.sum(last), e.sum(ys));
      return { tangent: e.jvp(last, v.u, v.u), ...e.grad(loss, { dxs: v.xs, dh: v.h, dw: v.w, du: v.u }) };
    }));

  test('forward mode, and a second derivative', () =>
    expectAsUnrolled((loop, v) => {
      const { ys, loss } = gated(loop, false, v);
      return {
        tangent: e.jvp(ys, [v.u, v.xs], [e.cos(v.u), v.xs]),
        second: e.grad(e.sum(e.square(e.grad(loss, v.u))), v.w),
      };
    }));
});

test('random steps, and their gradients, are those of the unrolled loop', () =>
  fc.assert(
    fc.asyncProperty(statementLists(fc.integer({ min: 1, max: 6 })), fc.boolean(), async (list, reverse) => {
      const shapes = list.shapes.with(1, [3, ...list.shapes[1]]);
      const [h, xs, w] = shapes.map((shape, at) => e.add(noise(shape, list.seed + at, 'f64'), 1.5));
      const results = (loop) => (v) => {
        const step = (carry, x) => {
          const order = [carry, x, v.w].map((_, at, all) => all[(at + list.seed) % 3]);
          // The functions keep every value near 1, and free of ties.
          const [first, ...rest] = Object.values(evaluate(list, order)).map((y) => e.sigmoid(e.log1p(y)));
          return [e.add(fitted(first, carry.shape), e.mul(carry, 0.5)), rest.at(-1) ?? first];
        };
        const [last, ys] = loop(step, v.h, v.xs, { reverse });
        return {
          last,
          ys,
          ...e.grad(e.add(e.sum(e.square(last)), e.sum(e.square(ys))), { dh: v.h, dxs: v.xs, dw: v.w }),
        };
      };
      const inputs = { h, xs, w };
      const expected = await (await e.compile(results(unrolled), { inputs, backend: 'reference' })).run(inputs);
      // Rescaling a matrix of zeros gives NaN.
      fc.pre(Object.values(expected).every(({ data }) => data.every(Number.isFinite)));
      const params = { w };
      const found = await (await e.compile(results(e.scan), { inputs: { h, xs }, params })).run({ h, xs });
      for (const [name, value] of Object.entries(expected)) expectClose(e.add(found[name], 1), e.add(value, 1), 1e-9);
    }),
    { numRuns: cases(50) },
  ));

test('on tensors it runs at once, with numbers, lists and null', () => {
  const [total, sums] = e.scan(
    (sum, x) => [e.add(sum, x), e.add(sum, x)],
    0,
    e.tensor([0.1, 0.2, 0.3], { dtype: 'f64' }),
  );
  expect([e.toArray(total), e.toArray(sums)]).toEqual([0.1 + 0.2 + 0.3, [0.1, 0.1 + 0.2, 0.1 + 0.2 + 0.3]]);
  const [[fibonacci], nothing] = e.scan(([a, b]) => [[b, e.add(a, b)], null], [0, 1], null, { length: 20 });
  expect([e.toArray(fibonacci), nothing]).toEqual([6765, null]);
  const [, { twice, one }] = e.scan((_, x) => [null, { twice: e.mul(x, 2), one: 1 }], null, e.tensor([1, 2]));
  expect([e.toArray(twice), e.toArray(one)]).toEqual([
    [2, 4],
    [1, 1],
  ]);
  const [kept, none] = e.scan((c, x) => [e.add(c, x), c], e.tensor([7]), e.zeros([0, 1]));
  expect([e.toArray(kept), none.shape]).toEqual([[7], [0, 1]]);
});

test('one kernel serves every length', async () => {
  const step = (sum, x) => [e.add(sum, x), sum];
  const kernel = await e.compile(({ xs }) => ({ y: e.scan(step, 0, xs, { reverse: true })[1] }), {
    inputs: { xs: [e.dim('t', 4)] },
  });
  for (const length of [3, 0, 1, 100_000]) {
    const { y } = kernel.runSync({ xs: e.ones([length]) });
    expect(y.data).toEqual(Float32Array.from({ length }, (_, at) => length - 1 - at));
  }
});

describe('costs', () => {
  const planned = (spec) => planCpu(parseSpec(spec), WASM_PORTABLE, findOrder);
  const ofLength = (length) => planned(RECURRENT.replace('t ~ 5', `t = ${length}`));
  const productsOf = (plan) => plan.schedule.nests.filter(({ reduction }) => reduction?.body.kind === 'apply');

  test('code does not grow with the length, and memory grows linearly', () => {
    const [short, long] = [1_000, 100_000].map(ofLength);
    expect(generate(long).bytes.length).toBeLessThan(1.2 * generate(short).bytes.length);
    const stacks = peakBytes(long) / (100_000 * 3 * 6 * 4);
    expect(stacks).toBeGreaterThan(2);
    expect(stacks).toBeLessThan(8);
  });

  test('only the products with a carry stay in the loops, and the forward loop runs once', () => {
    const plan = ofLength(100);
    expect(productsOf(plan).filter(({ repeats }) => repeats).length).toBe(2);
    expect(new Set(plan.schedule.nests.flatMap(({ repeats = [] }) => repeats)).size).toBe(2);
    expect(explainCpu(plan).kernels.some(({ formula }) => formula.startsWith('100 times: '))).toBe(true);
  });

  test('a weight that is a network is not multiplied out', () => {
    const { multiplyAdds } = explainCpu(
      planned(`dim t = 10, i = 256, j = 256, r = 4
      input start[i], a[i, r], b[r, j]
      let u[i, j] = a[i, r] * b[r, j]
      scan t
        carry h = start
        update h[j] = tanh(h[i] * u[i, j])
      end
      output y = h`),
    );
    expect(multiplyAdds).toBe(10 * 2 * 256 * 4);
  });

  test('the gradient of a hidden Markov model holds no matrix for each step, and takes no exponential for each term', () => {
    const spec = LOOPS['the forward algorithm of a hidden Markov model'];
    const plan = planned(spec.replace('t ~ 4, b = 12, i = 24, j = 24', 't = 1000, b = 8, i = 128, j = 128'));
    expect(peakBytes(plan)).toBeLessThan(16 * 4 * 1000 * 8 * 128);
    const always = plan.schedule.nests.filter(
      (nest) => !nest.condition && timesRun(nest) * workOf(nest) >= 1000 * 8 * 128 ** 2,
    );
    expect(always.map(({ reduction }) => `${reduction?.op} ${reduction?.body.op}`)).toEqual(Array(4).fill('sum mul'));
  });

  test('a stored weight is read as it is stored', () => {
    const { nests } = planned(LOOPS['a loop on params alone, and a stored weight']).schedule;
    expect(nests.some((nest) => nest.repeats && readsOf(nest).some(({ buffer }) => buffer.dtype === 'i8'))).toBe(true);
  });
});

test.each(Object.entries(LOOPS).slice(2))('%s runs as on the reference', (_, spec) => checkKernel(spec, { runs: 2 }));

test('the gradient checker holds what a step hides from the gradient', () =>
  checkGradient(
    `dim t ~ 4, i = 3
    input xs[t, i], w[i]
    scan t
      carry h[i] = stopGradient(w[i])
      each x = xs
      stack ys[i] = sin(h[i] * w[i] + x[i]) * stopGradient(h[i] + x[i])
      update h = ys
    end
    output y = ys`,
    { runs: 2 },
  ));

test('threads share the passes within a loop, and give the same bits', async () => {
  const spec = RECURRENT.replace('b = 3, i = 4, h = 6, g = 6', 'b = 64, i = 4, h = 192, g = 192');
  const inputs = { xs: noise([3, 64, 4], 1), start: noise([64, 192], 2) };
  const params = { w: noise([4, 192], 3), u: e.mul(noise([192, 192], 4), 0.1) };
  const { order } = generate(planCpu(parseSpec(spec), WASM_PORTABLE, findOrder, 2)).manifest;
  expect(order.filter((item) => typeof item !== 'number').length).toBe(2);
  const [alone, shared] = await Promise.all([1, 2].map((threads) => e.compile(spec, { params, threads })));
  expect(shared.threads.count).toBe(2);
  expect(shared.runSync(inputs)).toEqual(alone.runSync(inputs));
});

test('a program with a loop can be batched', async () => {
  const single = trace((v) => gated(e.scan, true, v), { inputs: VALUES });
  const [xs, other] = [VALUES.xs, noise([4, 2, 3], 9, 'f64')];
  const found = await (await compileProgram(overBatch(single, single.inputs.slice(0, 1), 2))).run({
    ...VALUES,
    xs: e.concat([xs, other]),
  });
  expectClose(found.ys, e.concat([xs, other].map((each) => gated(unrolled, true, { ...VALUES, xs: each }).ys)), 1e-10);
});

test.each(Object.entries(LOOPS))('%s prints as a spec that gives the same results', async (_, spec) => {
  const program = parseSpec(spec);
  const samples = sampleValues(program, { seed: 1, dims: new Map() });
  const run = async (text) => {
    const options = { params: samplesFor(program, samples, 'param'), state: samplesFor(program, samples, 'state') };
    return (await e.compile(text, { ...options, backend: 'reference' })).run(samplesFor(program, samples, 'input'));
  };
  const printed = printSpec(program);
  expect(await run(printed)).toEqual(await run(spec));
  expect(printSpec(parseSpec(printed))).toBe(printed);
});

test('mistakes are named', async () => {
  const xs = e.ones([3, 2]);
  const same = (carry) => [carry, null];
  await expectRefusal(() => e.scan(same, 0, [xs, e.ones([4])]), 'shape', /3 steps, but xs\[1\] has shape \[4\]/);
  await expectRefusal(() => e.scan(same, 0, 1), 'shape', /xs needs an axis/);
  await expectRefusal(() => e.scan(same, 0, null), 'argument', /give the number of steps as `length`/);
  await expectRefusal(
    () => e.scan((_, x) => [x, null], 0, xs),
    'shape',
    /shape \[\], but its next value has shape \[2\]/,
  );
  await expectRefusal(() => e.scan((c) => [[c], null], 0, xs), 'argument', /must be one value, but is a list of 1/);
  await expectRefusal(() => e.scan((c) => c, 0, xs), 'argument', /must return \[carry, output\]/);
  const spec = (lines) => () => parseSpec(`dim t = 3\ninput xs[t]\nscan t\ncarry c = 0\n${lines}`);
  await expectRefusal(spec('update c = c'), 'syntax', /no 'end'/);
  await expectRefusal(spec('end'), 'name', /'c' has no update/);
  await expectRefusal(spec('carry d = c'), 'name', /cannot depend on a step/);
  await expectRefusal(spec('each x[] = 1'), 'shape', /the scan's 3 steps/);
  await expectRefusal(spec('update xs = xs'), 'name', /only update its own carries/);
  await expectRefusal(spec('update c = xs'), 'shape', /has shape \[\], but its update has shape \[3\]/);
  await expectRefusal(spec('each x = xs\nupdate c = x\nend\noutput y = x'), 'name', /no tensor 'x'/);
});
