/**
 * What a shader compiler gets wrong if it assumes away NaN and infinity, regroups arithmetic, or evaluates both sides of
 * `&&`. Each check throws on failure. They run in Node on Dawn, and in Firefox, so they use nothing of the test runner.
 */
import * as e from '../../src/index.js';

const SPECIAL = [NaN, Infinity, -Infinity, 0, -1.5, 1, 2];
const UNARY = 'relu sign abs tanh sigmoid erf exp expm1 log log1p sin cos'.split(' ');
const BINARY = 'equal notEqual less lessEqual greater maximum minimum'.split(' ');
const ops = { ...e };

/** Runs a function on the device and on the reference. NaN and each infinity must be the same in both. */
async function expectAsReference(device, fn, inputs, tolerance = 2e-6) {
  const [found, expected] = await Promise.all(
    [{ backend: 'webgpu', device }, { backend: 'reference' }].map(async (on) =>
      (await e.compile(fn, { inputs, ...on })).run(inputs),
    ),
  );
  for (const [name, { data }] of Object.entries(expected)) {
    const differs = (value, k) => {
      const got = found[name].data[k];
      return Number.isFinite(value)
        ? !(Math.abs(got - value) <= tolerance * Math.max(1, Math.abs(value)))
        : !Object.is(got, value);
    };
    const at = data.findIndex(differs);
    if (at >= 0) throw new Error(`${name}[${at}] is ${found[name].data[at]}, but the reference gives ${data[at]}.`);
  }
}

function expectValues(found, expected) {
  if (String(found.data) !== String(expected)) throw new Error(`Expected ${expected}, but found ${found.data}.`);
}

export const HAZARDS = {
  'functions and comparisons of NaN and infinity': (device) =>
    expectAsReference(
      device,
      ({ x, y }) => ({
        ...Object.fromEntries(UNARY.map((name) => [name, ops[name](y)])),
        ...Object.fromEntries(BINARY.map((name) => [name, ops[name](x, y)])),
        isNaN: e.notEqual(y, y),
        picked: e.where(y, 1, 2),
        lesser: e.where(e.less(x, y), x, y),
      }),
      { x: e.reshape(e.tensor(SPECIAL), [-1, 1]), y: e.tensor(SPECIAL) },
    ),

  'extremes that start from, or end at, an infinity or NaN': (device) =>
    expectAsReference(
      device,
      ({ x, z }) => ({
        top: e.max(x, { axis: 1 }),
        least: e.min(x, { axis: 1 }),
        first: e.argmax(x, { axis: 1 }),
        masked: e.softmax(e.where(e.less(z, 0), -Infinity, z)),
      }),
      {
        x: e.tensor([[1, NaN, 3, 2], Array(4).fill(-Infinity), Array(4).fill(Infinity), [-4, -3, -Infinity, -5]]),
        z: e.tensor([1, -1, 2, -2]),
      },
    ),

  'the sine of a large angle': (device) =>
    expectAsReference(device, ({ x }) => ({ sine: e.sin(x), cosine: e.cos(x) }), {
      x: e.tensor(Array.from({ length: 1024 }, (_, at) => 7.3 * at)),
    }),

  async 'sums and products in the order that they were written'(device) {
    const inputs = { big: e.tensor([2 ** 24, 2 ** 100]), small: e.tensor([0.5, 1]) };
    const fn = ({ big, small }) => ({
      lost: e.sub(e.add(big, small), big),
      whole: e.sub(e.add(small, 2 ** 23), 2 ** 23),
      scaled: e.mul(e.mul(big, 2 ** -100), 2 ** -100),
    });
    const { lost, whole, scaled } = await (await e.compile(fn, { inputs, backend: 'webgpu', device })).run(inputs);
    expectValues(lost, [0, 0]);
    expectValues(whole, [0, 1]);
    expectValues(scaled, [0, 2 ** -100]);
  },

  async 'a lookup fails only where it is out of range'(device) {
    const spec = 'dim n = 3, v = 4\ninput ids[n]: i32, table[v]\noutput y[n] = table[ids[n]]';
    const kernel = await e.compile(spec, { backend: 'webgpu', device });
    const run = (...ids) => kernel.run({ ids: e.tensor(ids, { dtype: 'i32' }), table: e.tensor([5, 6, 7, 8]) });
    const message = await run(0, 9, 1).then(() => 'no error', String);
    if (!/9 in 'ids'/.test(message)) throw new Error(`Expected the position 9 to be named, but found: ${message}`);
    expectValues((await run(3, 0, 1)).y, [8, 5, 6]);
  },

  async 'f16 products are near the f32 ones, and are those on a device without f16'(device) {
    const inputs = { a: e.randomNormal([40, 60], { seed: 1 }), b: e.randomNormal([60, 36], { seed: 2 }) };
    const fn = ({ a, b }) => ({ y: e.matmul(a, b) });
    const [half, single] = await Promise.all(
      ['f16', 'f32'].map(async (arithmetic) =>
        (await e.compile(fn, { inputs, backend: 'webgpu', device, arithmetic })).run(inputs),
      ),
    );
    const error = e.max(e.abs(e.sub(half.y, single.y))).data[0] / e.max(e.abs(single.y)).data[0];
    const isRight = device.features.has('shader-f16') ? error > 0 && error < 2e-3 : error === 0;
    if (!isRight) throw new Error(`The products differ by ${error} of the largest.`);
  },
};
