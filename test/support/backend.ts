/** What every back end must do, whatever it runs on. `options` selects it. */
import { expect, test } from 'vitest';
import * as e from '../../src/index.js';
import { checkKernel } from '../../src/testing/index.js';
import { IS_THOROUGH } from './effort.js';
import { LOOPS, SEMIRING_PRODUCTS } from './loops.js';
import { COMPLEX_PRODUCTS, complexFunctions, ODD_NAMES, TRAINING } from './programs.js';
import { ar, expectClose, expectRefusal, noise } from './tensors.js';

const ops = { ...e };
const ids = (...values) => e.tensor(values, { dtype: 'i32' });

function testCalls(options) {
  const layer = (params) =>
    e.compile(({ x, w }) => ({ y: e.relu(e.einsum('bi,io->bo', x, w)) }), {
      inputs: { x: [e.dim('n', 4), 3] },
      params,
      ...options(),
    });

  test('one kernel serves every size of an open dimension', async () => {
    const w = noise([3, 5]);
    const kernel = await layer({ w });
    for (const n of [4, 0, 1, 301, 7]) {
      const x = noise([n, 3], n);
      expectClose((await kernel.run({ x })).y, e.relu(e.matmul(x, w)));
    }
  });

  test('params are copied, and can be bound again', async () => {
    const [w, x] = [ar(3, 2), e.ones([1, 3])];
    const kernel = await layer({ w });
    w.data.fill(1);
    expect(e.toArray((await kernel.run({ x })).y)).toEqual([[6, 9]]);
    kernel.setParams({ w });
    expect(e.toArray((await kernel.run({ x })).y)).toEqual([[3, 3]]);
  });

  test('params that could not be bound fail each run and leave the state alone, until others are', async () => {
    const spec = `dim n = 2\ninput x[n]\nparam ids[n]: i32, table[3]\nstate runs[]
      output y[n] = x[n] * table[ids[n]]\nupdate runs[] = runs[] + 1`;
    const [x, table] = [e.ones([2]), ar(3)];
    const kernel = await e.compile(spec, { params: { ids: ids(1, 2), table }, ...options() });
    // Only WASM finds the mistake at once.
    await (async () => kernel.setParams({ ids: ids(0, 3), table }))().catch(() => {});
    for (let run = 0; run < 2; run++) await expectRefusal(() => kernel.run({ x }), 'index', /3 in 'ids'/);
    kernel.setParams({ ids: ids(2, 0), table });
    expect(e.toArray((await kernel.run({ x })).y)).toEqual([2, 0]);
    expect(e.toArray((await kernel.getState()).runs)).toBe(1);
  });

  test('`out` is filled, and inputs are left alone', async () => {
    const [x, y] = [ar(2, 3), e.zeros([2, 2])];
    expect((await (await layer({ w: ar(3, 2) })).run({ x }, { out: { y } })).y).toBe(y);
    expect([e.toArray(y), x]).toEqual([
      [
        [10, 13],
        [28, 40],
      ],
      ar(2, 3),
    ]);
  });

  test('bad calls are refused by name', async () => {
    const kernel = await layer({ w: ar(3, 2) });
    await expectRefusal(() => kernel.run({ x: ar(2, 4) }), 'shape', /'x'.*axis 1 has size 4, not 3/);
    await expectRefusal(() => kernel.run({ X: ar(2, 3) }), 'name', /Did you mean 'x'/);
    await expectRefusal(() => kernel.run({}), 'name', /'x'.*not given/);
    await expectRefusal(() => kernel.run({ x: noise([2, 3], 1, 'f64') }), 'dtype', /must be f32, but is f64/);
    await expectRefusal(() => kernel.run({ x: ar(2, 3) }, { out: { y: ar(3, 2) } }), 'shape', /Output 'y'/);
    await expectRefusal(() => kernel.setParams({ w: ar(2, 3) }), 'shape', /Param 'w'/);
    kernel.dispose();
    await expectRefusal(() => kernel.run({ x: ar(2, 3) }), 'disposed', /disposed/);
  });
}

function testState(options) {
  const start = () => ({ table: noise([10, 6], 1), w: noise([6], 2) });
  const batch = { ids: ids(1, 9, 1, 0, 4), target: e.tensor([0.5, -0.5, 0.5, 0.2, -0.1]) };

  test('a training step matches the reference, and learns', async () => {
    const [kernel, reference] = await Promise.all(
      [options(), { backend: 'reference' }].map((on) => e.compile(TRAINING, { state: start(), ...on })),
    );
    const losses = [];
    for (let step = 0; step < 30; step++) {
      losses.push((await kernel.run(batch)).loss.data[0]);
      await reference.run(batch);
    }
    const [found, expected] = [await kernel.getState(), await reference.getState()];
    for (const name of ['table', 'w']) expectClose(found[name], expected[name], 1e-4);
    expect(losses[29]).toBeLessThan(losses[0] / 100);
  });

  test('a position out of range is named, and leaves the state as it was', async () => {
    const kernel = await e.compile(TRAINING, { state: start(), ...options() });
    for (const bad of [10, -1]) {
      await expectRefusal(
        () => kernel.run({ ...batch, ids: ids(1, 2, bad, 3, 4) }),
        'index',
        new RegExp(`${bad} in 'ids'.*size 10`),
      );
    }
    expect(await kernel.getState()).toEqual({ ...start(), speed: e.zeros([6]) });
    expect((await kernel.run(batch)).loss.data[0]).toBeGreaterThan(0);
  });

  test('updates all read the old state', async () => {
    const swap = ({ a, b, m }) => ({ a: b, b: e.add(a, b), m: e.transpose(m), old: a });
    const kernel = await e.compile(swap, { state: { a: e.tensor([0]), b: e.tensor([1]), m: ar(9, 9) }, ...options() });
    const seen = [];
    for (let step = 0; step < 7; step++) seen.push((await kernel.run({})).old.data[0]);
    expect([seen, (await kernel.getState()).m]).toEqual([[0, 1, 1, 2, 3, 5, 8], e.transpose(ar(9, 9))]);
    kernel.setState({ a: e.tensor([40]) });
    expect((await kernel.run({})).old.data[0]).toBe(40);
  });
}

function testValues(options) {
  const run = async (fn, inputs, params) => (await e.compile(fn, { inputs, params, ...options() })).run(inputs);

  const scales = [[], [1, 10], [4, 10]];
  test.each(['f16', 'bf16', 'i8', 'i6', 'i4'].map((dtype, at) => [dtype, at]))(
    'weights in %s, with scales',
    async (dtype, at) => {
      const [x, codes] = [noise([3, 32]), e.randomUniform([32, 10], { low: -8, high: 8, dtype: 'i32' })];
      for (const blocks of IS_THOROUGH ? scales : [scales[(at + 1) % 3]]) {
        const scale = noise(blocks, 3);
        const w = e.mul(
          e.reshape(e.cast(codes, 'f32'), [blocks[0] ?? 1, -1, 10]),
          blocks.length ? e.reshape(scale, [-1, 1, 10]) : scale,
        );
        const { y } = await run(
          (v) => ({ y: e.matmul(v.x, v.w) }),
          { x },
          { w: { ...e.toStored(codes, dtype), scale } },
        );
        expectClose(y, e.matmul(x, e.reshape(w, [32, 10])));
      }
    },
  );

  test.each(['f16', 'i8'])('a large weight in %s gives exact sums for a large batch', async (dtype) => {
    const [x, codes] = [
      [50, 1100],
      [1100, 203],
    ].map((shape, seed) => e.randomUniform(shape, { low: -8, high: 8, dtype: 'i32', seed }));
    const inputs = { x: e.cast(x, 'f32') };
    const { y } = await run((v) => ({ y: e.matmul(v.x, v.w) }), inputs, { w: e.toStored(codes, dtype) });
    expect(y.data).toEqual(e.matmul(inputs.x, e.cast(codes, 'f32')).data);
  });

  test.each([6, 4])('%i-bit integers are read across bytes and words, along either axis', async (bits) => {
    const codes = e.randomUniform([37, 43], { low: -(2 ** (bits - 1)), high: 2 ** (bits - 1), dtype: 'i32' });
    const [inputs, whole] = [{ x: noise([9, 37]), z: noise([43]) }, e.cast(codes, 'f32')];
    const products = ({ x, z, w }) => ({ left: e.matmul(x, w), right: e.matmul(w, z) });
    const found = await run(products, inputs, { w: e.toStored(codes, `i${bits}`) });
    for (const [name, expected] of Object.entries(products({ ...inputs, w: whole })))
      expectClose(found[name], expected);
  });

  test('tanh saturates, and the maximum of negative numbers is negative', async () => {
    const found = await run((v) => ({ t: e.tanh(v.x), top: e.max(v.z) }), {
      x: e.tensor([44, 100, -1000]),
      z: e.tensor([-3, -5]),
    });
    expect([e.toArray(found.t), e.toArray(found.top)]).toEqual([[1, 1, -1], -3]);
  });

  test('every function follows the reference', async () => {
    const x = e.tensor(Array.from({ length: 400 }, (_, at) => (at - 200) / 16 + (at % 3 === 0 ? 0 : 1e-3)));
    const names =
      'exp expm1 tanh erf sin cos sigmoid softplus gelu silu abs sign floor ceil round neg signedSqrt'.split(' ');
    const all = (v) => ({
      ...Object.fromEntries(names.map((name) => [name, ops[name](v.x)])),
      ...Object.fromEntries(['log', 'log1p', 'rsqrt'].map((name) => [name, ops[name](e.add(e.abs(v.x), 1e-4))])),
      odd: e.pow(v.x, e.round(e.mul(v.x, 0.25))),
      first: e.argmax(e.reshape(e.floor(v.x), [20, 20]), { axis: 1 }),
    });
    const expected = await (await e.compile(all, { inputs: { x }, backend: 'reference' })).run({ x });
    for (const [name, { data }] of Object.entries(await run(all, { x }))) {
      const at = expected[name].data.findIndex(
        (value, k) => !(Math.abs(data[k] - value) <= 4e-6 * Math.abs(value) + 2e-6),
      );
      expect(at, `${name} of ${x.data[at]} is ${data[at]}`).toBe(-1);
    }
  });

  test('integers move exactly', async () => {
    const big = e.tensor(
      [
        [2 ** 31 - 1, -(2 ** 31)],
        [2 ** 24 + 1, 3],
      ],
      { dtype: 'i32' },
    );
    const { y } = await run((v) => ({ y: e.pad(e.gather(e.transpose(v.big), v.order), [0, [0, 1]]) }), {
      big,
      order: ids(1, 0),
    });
    expect(e.toArray(y)).toEqual([
      [-(2 ** 31), 3, 0],
      [2 ** 31 - 1, 2 ** 24 + 1, 0],
    ]);
  });

  test('a product of 12 vectors', async () => {
    const inputs = Object.fromEntries(Array.from({ length: 12 }, (_, at) => [`x${at}`, e.tensor([at + 1, 2, -1])]));
    const found = await run(
      (v) => ({
        y: e.einsum(`${Array(12).fill('i')}->i`, ...Object.values(v)),
        z: e.sum(Object.values(v).reduce((a, b) => e.add(a, b))),
      }),
      inputs,
    );
    expect([e.toArray(found.y), e.toArray(found.z)]).toEqual([[479001600, 4096, 1], 90]);
  });

  test('hash gives the same bits', () =>
    checkKernel('dim n = 99\ninput key[]\noutput y[n] = hash(n, key[])', { runs: 2, ...options() }));

  test('names stay text', () => checkKernel(ODD_NAMES, { runs: 2, ...options() }));
}

function testComplex(options) {
  const c64 = (values, shape) => e.tensor(values, shape, { dtype: 'c64' });

  test('inputs of open size, params and state may be complex', async () => {
    const kernel = await e.compile(({ x, w, total }) => ({ y: e.mul(x, w), total: e.add(total, e.sum(x)) }), {
      inputs: { x: { shape: [e.dim('n', 4)], dtype: 'c64' } },
      params: { w: c64([0, 1], []) },
      state: { total: c64([10, 20], []) },
      ...options(),
    });
    expect((await kernel.run({ x: c64([1, 2, 3, 4], [2]) })).y).toEqual(c64([-2, 1, -4, 3], [2]));
    kernel.setParams({ w: c64([2, 0], []) });
    const y = e.zeros([1], { dtype: 'c64' });
    await kernel.run({ x: c64([1, 1], [1]) }, { out: { y } });
    expect([...y.data]).toEqual([2, 2]);
    expect(await kernel.getState()).toEqual({ total: c64([15, 27], []) });
    await expectRefusal(() => kernel.run({ x: e.zeros([2]) }), 'dtype', /must be c64, but is f32/);
  });

  test('a real input refuses a complex tensor', async () => {
    const kernel = await e.compile('input x[2]\noutput y = x', options());
    await expectRefusal(() => kernel.run({ x: noise([2], 1, 'c64') }), 'dtype', /'x' must be real, but is c64/);
  });

  test('complex products', () => checkKernel(COMPLEX_PRODUCTS, { runs: IS_THOROUGH ? 10 : 1, ...options() }));

  test.runIf(IS_THOROUGH)('complex functions', () => checkKernel(complexFunctions('c64'), { runs: 3, ...options() }));
}

function testControl(options) {
  // `scan.test.ts` and `semirings.test.ts` always run the rest, on WASM.
  const loops = Object.entries(LOOPS).slice(0, IS_THOROUGH ? Infinity : 2);
  test.each(loops)('scan: %s', (_, spec) => checkKernel(spec, { runs: 2, ...options() }));

  const products = IS_THOROUGH
    ? SEMIRING_PRODUCTS
    : SEMIRING_PRODUCTS.replace(/^output (most|likeliest|near).*$/gm, '');
  test('products in semirings', () => checkKernel(products, { runs: IS_THOROUGH ? 2 : 1, ...options() }));
}

export function testBackend(options) {
  testControl(options);
  testCalls(options);
  testState(options);
  testValues(options);
  testComplex(options);
}
