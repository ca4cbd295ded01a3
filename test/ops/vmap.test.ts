import { describe, expect, test } from 'vitest';
import * as E from '../../src/index.js';
import { printSpec } from '../../src/ir/notation/print.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { trace } from '../../src/runtime/trace/trace.js';
import { check, expectClose, expectRefusal, random } from './harness.js';

const rowsOf = (x: E.Tensor): E.Tensor[] => E.split(x, x.shape[0]).map((row) => E.squeeze(row, { axis: 0 }));

describe('vmap', () => {
  test('gives the gradient of each example, for any number of them', async () => {
    const slope = (x: E.Value, w: E.Value) => E.grad((v) => E.logSumExp(E.tanh(E.matmul(x, v))), w);
    const xs = random([5, 3]);
    const w = random([3, 4], 1);
    const expected = E.stack(rowsOf(xs).map((x) => slope(x, w) as E.Tensor));
    await check(
      (a, b) => E.vmap((x: E.Traced, v: E.Traced) => slope(x, v), { inAxes: [0, null] })(a, b),
      [xs, w],
      expected,
      [0],
    );
  });

  test('nests, takes other axes and records, and goes through lookups and loops', () => {
    const a = random([3]);
    const b = random([4], 1);
    const products = E.vmap((x: E.Traced) => E.vmap((y: E.Traced) => E.mul(x, y))(b), { outAxis: 1 })(a);
    expectClose(products, E.outer(b, a));
    const x = random([130, 2]);
    const { sorted, one } = E.vmap(({ v }: { v: E.Traced }) => ({ sorted: E.sort(v), one: 1 }), { inAxes: 1 })({
      v: x,
    });
    expectClose(sorted, E.sort(E.transpose(x)));
    expect([...one.data]).toEqual([1, 1]);
  });

  test('refuses axes that disagree', () => {
    const add = (a: E.Traced, b: E.Traced) => E.add(a, b);
    expectRefusal(() => E.vmap(add)(random([2]), random([3])), /axis 0 of argument 1 \[3\] has size 3/);
    expectRefusal(() => E.vmap(add, { inAxes: [null, null] })(1, 2), /needs an argument to map over/);
  });
});

describe('customGradient', () => {
  const clipped = E.customGradient(
    (x: E.Traced) => x,
    (g) => E.clamp(g, -1, 1),
  );
  const weights = E.tensor([-5, 0.5, 3]);

  test('may change the cotangent in any way, and leaves the value alone', async () => {
    const x = E.tensor([1, 2, 3]);
    await check((v) => E.grad((u) => E.sum(E.mul(clipped(u), weights)), v), [x], E.tensor([-1, 0.5, 1]));
    expect(clipped(x).data).toEqual(x.data);
  });

  test('takes arguments of different shapes, and can be differentiated again', () => {
    const product = E.customGradient(
      (x: E.Traced, w: E.Traced) => E.matmul(x, w),
      (g, _, x, w) => [E.mul(2, E.matmul(w, g)), E.outer(x, g)],
    );
    const at = [random([3]), random([3, 2], 1)] as const;
    const loss =
      (fn: typeof E.matmul) =>
      ([x, w]: E.Traced[]) =>
        E.sum(E.sin(fn(x, w)));
    const own = E.grad(loss(product as typeof E.matmul), [...at]);
    const usual = E.grad(loss(E.matmul), [...at]);
    expectClose(own[0], E.mul(2, usual[0]));
    expectClose(own[1], usual[1]);
    const softplus = E.customGradient(
      (x: E.Traced) => E.log1p(E.exp(x)),
      (g, _, x) => E.mul(g, E.sigmoid(x)),
    );
    expect(E.grad((x) => softplus(x), 1000).data[0]).toBe(1);
    expect(E.jvp((x) => softplus(x), 0, 3).data[0]).toBe(1.5);
    expect(E.grad((x) => E.grad((v) => softplus(v), x), 0).data[0]).toBe(0.25);
  });

  test('applies to each example of vmap and each step of scan', () => {
    const ofExamples = E.grad((x) => E.sum(E.mul(E.vmap((v: E.Traced) => clipped(v))(x), weights)), E.ones([3]));
    expect([...ofExamples.data]).toEqual([-1, 0.5, 1]);
    const last = (start: E.Traced) =>
      E.scan((h) => [E.mul(clipped(E.mul(h, 3)), 10), null], start, null, { length: 4 })[0];
    expect(E.grad(last, 1).data[0]).toBe(3);
  });

  test('survives in a printed spec', async () => {
    const program = trace(({ x }) => ({ loss: E.sum(E.mul(clipped(x), weights)) }), { inputs: { x: [3] } });
    const spec = `${printSpec(parseSpec(printSpec(program)))}\noutput dx = grad(loss, x)`;
    expect([...(await E.compile(spec)).runSync({ x: E.ones([3]) }).dx.data]).toEqual([-1, 0.5, 1]);
  });

  test('refuses a gradient of the wrong shape', () => {
    const wrong = E.customGradient(
      (x: E.Traced) => E.sum(x),
      (g) => g,
    );
    expectRefusal(() => wrong(weights), /the gradient of argument 0 must have shape \[3\], but has shape \[\]/);
  });
});
