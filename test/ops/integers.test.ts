import { describe, expect, test } from 'vitest';
import * as E from '../../src/index.js';
import { readSafetensors, writeSafetensors } from '../../src/io/index.js';
import { describeUnless, requestDevice } from '../support/gpu.js';
import { expectClose, expectRefusal } from './harness.js';

type Traces = Record<string, E.Traced>;

const [device, missing] = await requestDevice().then(
  (found) => [found],
  (error) => [undefined, error.message],
);

/** Both signs, zeros, and far more bits than f32 has. */
const VALUES = Int32Array.from({ length: 5000 }, (_, at) => (at % 7 === 0 ? 0 : Math.imul(at, 0x9e3779b9) >> 3));
const ids = { data: VALUES, shape: [VALUES.length] };
const table = E.randomNormal([11], { seed: 1 });
const wrapped = (id: number, size: number): number => ((id % size) + size) % size;
const i32 = (x: E.Traced): E.Traced => E.cast(x, 'i32');

function arithmetic({ ids, table }: Traces) {
  const slots = E.mod(ids, 11);
  return {
    affine: i32(E.sub(E.mul(ids, 3), E.abs(E.add(ids, 1)))),
    down: i32(E.floor(E.div(ids, -7))),
    up: i32(E.ceil(E.div(ids, 7))),
    truncated: i32(E.div(ids, 7)),
    found: E.where(E.equal(ids, 0), -1, E.gather(table, slots)),
    mask: E.cast(E.where(E.equal(ids, 0), -Infinity, 0), 'f32'),
    chosen: E.where(E.mul(E.cast(slots, 'f32'), 0.01), ids, E.flip(ids)),
    total: i32(E.sum(E.mod(ids, 100_001))),
    most: i32(E.max(ids)),
    place: E.argmin(ids),
    buckets: i32(E.scatterAdd(E.mod(ids, 100_001), slots, 11)),
    best: E.topk(ids, 3).values,
    offsets: E.cumsum(i32(slots)),
  };
}

function expectedArithmetic(values: Int32Array): Record<string, ArrayLike<number>> {
  const all = [...values];
  const sum = (terms: number[]): number => terms.reduce((total, id) => total + wrapped(id, 100_001), 0);
  let offset = 0;
  return {
    affine: values.map((id) => 3 * id - Math.abs(id + 1)),
    down: values.map((id) => Math.floor(id / -7)),
    up: values.map((id) => Math.ceil(id / 7)),
    truncated: values.map((id) => id / 7),
    found: all.map((id) => (id === 0 ? -1 : table.data[wrapped(id, 11)])),
    mask: all.map((id) => (id === 0 ? -Infinity : 0)),
    chosen: all.map((id, at) => (wrapped(id, 11) ? id : all[all.length - 1 - at])),
    total: [sum(all)],
    most: [Math.max(...all)],
    place: [all.indexOf(Math.min(...all))],
    buckets: Array.from(table.data, (_, slot) => sum(all.filter((id) => wrapped(id, 11) === slot))),
    best: values.toSorted().reverse().slice(0, 3),
    offsets: all.map((id) => (offset += wrapped(id, 11))),
  };
}

const filters = E.randomNormal([3, 3, 4, 8], { seed: 2 });

function pixels({ image, filters }: Traces) {
  const batch = E.pad(E.reshape(E.div(image, 255), [1, ...image.shape]), 1, { axis: [1, 2], mode: 'reflect' });
  const features = E.maxPool(E.conv(batch, filters, { stride: 2, padding: 'same' }), 2);
  return { features, red: E.slice(image, { axis: 2, stop: 1 }), slope: E.grad(E.sum(features), batch) };
}

function onBackend(on: E.CompileOptions): void {
  test('arithmetic on integers is exact, and gives positions', async () => {
    const kernel = await E.compile(arithmetic, {
      ...on,
      inputs: { ids: { shape: [E.dim('n', 5000)], dtype: 'i32' } },
      params: { table },
    });
    for (const length of [5000, 3001]) {
      const data = VALUES.slice(0, length);
      const results = (await kernel.run({ ids: { data, shape: [length] } })) as Record<string, E.Tensor>;
      for (const [name, values] of Object.entries(expectedArithmetic(data)))
        expect([...results[name].data].join(), name).toBe(Array.from(values).join());
    }
  }, 60_000);

  test('an ImageData of any size goes straight into a strided network', async () => {
    const shape = [E.dim('h', 16), E.dim('w', 16), 4];
    const kernel = await E.compile(pixels, { ...on, inputs: { image: { shape, dtype: 'u8' } }, params: { filters } });
    for (const [height, width] of [
      [9, 14],
      [12, 7],
    ]) {
      const data = Uint8ClampedArray.from({ length: height * width * 4 }, (_, at) => (at * at * 37 + at) % 256);
      const floats = { image: { data: Float32Array.from(data), shape: [height, width, 4] } };
      const fixed = await E.compile(pixels, { inputs: floats, params: { filters }, backend: 'reference' });
      const results = (await kernel.run({ image: { data, height, width } })) as Record<string, E.Tensor>;
      for (const [name, value] of Object.entries(fixed.runSync(floats))) expectClose(results[name], value, name, 1e-4);
    }
  }, 60_000);
}

describe('on wasm', () => onBackend({ backend: 'wasm' }));

describeUnless(missing, 'on WebGPU', () => {
  const on = { backend: 'webgpu', device } as const;
  onBackend(on);

  test('what is not whole is refused', async () => {
    const compiled = (fn: (ids: E.Traced) => E.Traced) =>
      E.compile(({ ids }) => ({ y: fn(ids) }), { ...on, inputs: { ids } });
    await expect(compiled((v) => E.cast(E.div(v, 2), 'f32'))).rejects.toThrow('unless it stays whole');
    await expect(compiled((v) => i32(E.mul(v, 0.5)))).rejects.toThrow('unless it stays whole');
    await expect(compiled((v) => E.add(v, 1))).rejects.toThrow("the output 'y'. Cast it to i32");
  });
});

test('arithmetic on integers is still f64, and serves as ids only where it is whole', async () => {
  const few = E.tensor([0, 2], { dtype: 'i32' });
  expect(E.mul(few, 2 ** 31).data).toEqual(Float64Array.of(0, 2 ** 32));
  expect([...E.gather(E.tensor([5, 6, 7, 8]), E.add(few, 1)).data]).toEqual([6, 8]);
  expectRefusal(() => E.gather(table, E.div(few, 4)), /the ids must be i32, but are f64/);
  const halved = E.compile(({ few }) => ({ y: E.gather(table, E.div(few, 2)) }), { inputs: { few } });
  await expect(halved).rejects.toThrow('the ids must be i32');
});

test('u8 is a type of specs, of weights and of files', async () => {
  const kernel = await E.compile('input x[3]: u8\noutput y = x');
  expect([...kernel.runSync({ x: { data: Uint8Array.of(0, 128, 255), shape: [3] } }).y.data]).toEqual([0, 128, 255]);
  const dense = E.round(E.randomUniform([64, 64], { seed: 1, high: 255 }));
  const w = E.toStored(dense, 'u8');
  const x = E.randomNormal([16, 64], { seed: 2 });
  const product = await E.compile((v) => ({ y: E.matmul(v.x, v.w) }), { inputs: { x }, params: { w } });
  expectClose(product.runSync({ x }).y, E.matmul(x, dense), '', 1e-3);
  expect(readSafetensors(writeSafetensors({ w }), { keepStored: true }).tensors.get('w')).toEqual(w);
});
