import { afterEach, describe, expect, test, vi } from 'vitest';
import { cp, lowRank, tensorRing, tt, ttRound, tucker } from '../../src/decompose/index.js';
import * as e from '../../src/index.js';
import { createModel, predict } from '../../src/nn/index.js';
import { describeUnless, requestDevice } from '../support/gpu.js';
import { expectRefusal } from '../support/tensors.js';

const [device, missing] = await requestDevice().then(
  (found) => [found],
  (error) => [undefined, error.message],
);

afterEach(() => vi.unstubAllGlobals());

const SIZE = 256;

function testCopies(options: object): void {
  test('compile copies params, scales, state and constants when it is called', async () => {
    const [w, s, c] = [1, 2, 3].map(() => e.ones([SIZE, SIZE]));
    const packed = { dtype: 'i4', data: Buffer.alloc(SIZE / 2, 0x11), shape: [SIZE], scale: e.ones([]) } as const;
    const state = { s };
    const pending = e.compile(({ x, w, s, packed }) => ({ y: e.add(e.mul(e.matmul(x, w), packed), e.add(s, c)), s }), {
      inputs: { x: [SIZE, SIZE] },
      params: { w, packed },
      state,
      ...options,
    });
    for (const { data } of [w, s, c, packed, packed.scale]) data.fill(0);
    state.s = e.zeros([1]);
    const { y } = await (await pending).run({ x: e.ones([SIZE, SIZE]) });
    expect(y.data[0]).toBe(SIZE + 2);
  });

  test('a model and its data are copied when predict is called', async () => {
    const w = e.ones([4, 4]);
    const x = e.ones([3, 4]);
    const model = createModel(({ x }, net) => ({ y: e.matmul(x, net.parameter('w', w)) }), { inputs: { x } });
    const pending = predict(model, { x }, options);
    for (const { data } of [w, x]) data.fill(0);
    expect((await pending).y).toEqual(e.full([3, 4], 4));
  });
}

describe.each([{}, { threads: 2 }, { backend: 'reference' }])('with %j', testCopies);
describeUnless(missing, 'on WebGPU', () => testCopies({ backend: 'webgpu', device }));

test.each<[string, (x: e.Tensor) => Promise<{ factors: unknown } | e.Tensor>]>([
  ['a plan', (x) => e.plan('ijk->i', [x.shape], { dtype: 'f64' }).run([x])],
  ['lowRank', (x) => lowRank({ data: x.data, shape: [8, 8] }, { rank: 2 })],
  ['tt', (x) => tt(x, { rank: 2 })],
  [
    'ttRound',
    (x) =>
      ttRound(
        [
          [1, 8, 8],
          [8, 8, 1],
        ].map((shape) => ({ data: x.data, shape })),
        { rank: 2 },
      ),
  ],
  ['cp', (x) => cp(x, { rank: 2, maxIterations: 3 })],
  ['tucker', (x) => tucker(x, { rank: 2 })],
  ['tensorRing', (x) => tensorRing(x, { rank: 2, maxIterations: 3 })],
])('%s reads its tensor when it is called', async (_, start) => {
  const x = e.randomNormal([4, 4, 4], { dtype: 'f64' });
  const expected = await start(x);
  const pending = start(x);
  x.data.fill(0);
  expect(await pending).toEqual(expected);
});

describe('where the engine compiles nothing synchronously', () => {
  function forbid(): void {
    const construct = () => {
      throw new RangeError('too large for the main thread');
    };
    const refusing = (real: object) => ({ value: new Proxy(real, { construct }) });
    const { Module, Instance } = WebAssembly;
    vi.stubGlobal(
      'WebAssembly',
      Object.create(WebAssembly, { Module: refusing(Module), Instance: refusing(Instance) }),
    );
  }

  test.each([1, 2])('compile works with %i threads', async (threads) => {
    const x = e.ones([SIZE, SIZE]);
    const model = createModel(({ x }, net) => ({ y: e.matmul(x, net.parameter('w', e.ones([SIZE, SIZE]))) }), {
      inputs: { x },
    });
    forbid();
    const kernel = await e.compile(({ x }) => ({ y: e.matmul(x, x) }), { inputs: { x }, threads });
    expect(kernel.threads).toEqual({ count: threads });
    expect(kernel.runSync({ x }).y.data[0]).toBe(SIZE);
    expect((await model.compile({ threads })).runSync({ x }).y.data[0]).toBe(SIZE);
  });

  test('an op says to use compile', () => {
    forbid();
    return expectRefusal(() => e.exp(e.ones([13, 17])), 'unsupported', 'await compile');
  });
});
