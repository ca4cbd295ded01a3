import { expect, test } from 'vitest';
import { compile, type StoredTensor, tensor, toStored } from '../../src/index.js';
import { readSafetensors, writeSafetensors } from '../../src/io/index.js';
import { expectRefusal, fixture } from './support.js';

function file(header: object | string, data: number | number[] = 0): Uint8Array {
  const json = Buffer.from(typeof header === 'string' ? header : JSON.stringify(header));
  const length = new Uint8Array(BigUint64Array.of(BigInt(json.length)).buffer);
  return Buffer.concat([length, json, new Uint8Array(data as number)]);
}

const slot = (dtype: string, shape: number[], start: number, end: number) => ({
  dtype,
  shape,
  data_offsets: [start, end],
});
const noted = (notes: object) => ({ __metadata__: { 'einloom.stored': JSON.stringify(notes) } });

const values = tensor([
  [1, -2, 3],
  [4, 5, -8],
  [7, 0, 1],
]);
const STORED: Record<string, StoredTensor> = {
  packed: { ...toStored(values, 'i4'), scale: tensor([[0.5], [2], [4]]) },
  bytes: { ...toStored(values, 'i8'), scale: tensor(0.25) },
  half: { ...toStored(values, 'f16'), scale: tensor([[1, 2, 3]]) },
  brain: toStored(values, 'bf16'),
  sixBits: { ...toStored(values, 'i6'), scale: tensor([[0.5], [2], [4]]) },
  nibbles: toStored(values, 'i4'),
};

test('reads every type, aligned or not', () => {
  const { tensors, metadata } = readSafetensors(fixture('types.safetensors'));
  expect(metadata).toEqual(new Map([['format', 'np']]));
  expect(tensors.size).toBe(14);
  for (const [name, { data }] of tensors) {
    if (name === 'BOOL') expect(data).toEqual(Int32Array.of(0, 1, 1));
    else if (name.includes('F'))
      expect(data).toEqual((name === 'F64' ? Float64Array : Float32Array).of(1, -2.5, 0.375));
    else expect(data).toEqual(Int32Array.of(0, 1, 100));
  }
});

test('reads the extremes of F8_E4M3', () => {
  const { tensors } = readSafetensors(file({ x: slot('F8_E4M3', [5], 0, 5) }, [0x38, 0x7e, 0xfe, 0x01, 0x7f]));
  expect(tensors.get('x')?.data).toEqual(Float32Array.of(1, 448, -448, 2 ** -9, Number.NaN));
});

test('keeps names, order and metadata, and shares no memory with the file', () => {
  const tensors = new Map([
    ['b', tensor([1, 2], { dtype: 'i32' })],
    ['1', tensor(0.1, { dtype: 'f64' })],
    ['__proto__', { data: new Float32Array(), shape: [0, 3] }],
    ['"}:\\λ', { data: Float32Array.of(9, 1).subarray(1), shape: [1] }],
  ] as const);
  const metadata = new Map([['__proto__', '{"a":\n']]);
  const bytes = writeSafetensors(tensors as never, { metadata });
  const read = readSafetensors(bytes);
  bytes.fill(0);
  expect([...read.tensors]).toEqual([...tensors]);
  expect(read.metadata).toEqual(metadata);
});

test('stored tensors come back as they were, even when the name for a scale is taken', () => {
  const tensors = { ...STORED, 'packed.scale': values };
  const read = readSafetensors(Buffer.from(writeSafetensors(tensors)), { keepStored: true });
  expect(read).toEqual({ tensors: new Map(Object.entries(tensors)), metadata: new Map() });
});

test.each(Object.keys(STORED))('by default, %s has the values that a kernel sees', async (name) => {
  const w = STORED[name];
  const spec = `dim i = 3, j = 3\nparam w[i, j]: ${w.dtype}\noutput y[i, j] = w[i, j]`;
  const { y } = (await compile(spec, { params: { w }, backend: 'reference' })).runSync({});
  const read = readSafetensors(writeSafetensors({ w })).tensors.get('w');
  expect([[...(read?.data ?? [])], read?.shape]).toEqual([[...y.data], y.shape]);
});

test('writes only standard types, aligned and without gaps', () => {
  const bytes = Buffer.from(writeSafetensors({ ...STORED, wide: tensor([1], { dtype: 'f64' }) }));
  const start = 8 + bytes.readUInt32LE(0);
  const { __metadata__, ...header } = JSON.parse(bytes.toString('utf8', 8, start));
  expect(Object.values(__metadata__)).toEqual([expect.any(String)]);
  const slots = Object.values<ReturnType<typeof slot>>(header).sort((a, b) => a.data_offsets[0] - b.data_offsets[0]);
  let next = 0;
  for (const { dtype, shape, data_offsets } of slots) {
    const width = { F64: 8, F32: 4, F16: 2, BF16: 2, I8: 1, U8: 1 }[dtype] as number;
    expect((start + next) % width).toBe(0);
    expect(data_offsets).toEqual([next, next + shape.reduce((a, b) => a * b, width)]);
    next = data_offsets[1];
  }
  expect(start + next).toBe(bytes.length);
});

const one = JSON.stringify(slot('U8', [1], 0, 1));

test.each([
  ['is empty', Uint8Array.of()],
  ['not a safetensors file', fixture('f4.npy')],
  ['its header needs 1099511627786 bytes', file({}).with(5, 1)],
  ['not JSON', file('{"x":')],
  ["'model: x' is truncated", file({ x: slot('F32', [1e6, 1e6], 0, 4e12) }, 4)],
  ['needs 8 bytes, but its offsets span 4', file({ x: slot('F32', [2], 0, 4) }, 4)],
  ['needs a dtype, a shape', file({ x: slot('F32', [-1], 0, 4) }, 4)],
  ["type 'C32'", file({ x: slot('C32', [2], 0, 8) }, 8)],
  ["'model: y' overlaps", file({ x: slot('U8', [2], 0, 2), y: slot('U8', [1], 1, 2) }, 2)],
  ['belong to no tensor', file({ x: slot('U8', [1], 1, 2) }, 2)],
  ['longer than its header says', file({}, 1)],
  ["holds 'x' twice", file(`{"x":${one},"\\u0078":${one}}`, 1)],
  ['metadata must be strings', file({ __metadata__: { a: 1 } })],
  ["'model: x' is missing, or", file({ ...noted({ x: { i4: [1e9] } }), x: slot('U8', [1], 0, 1) }, 1)],
  ["'model: x' is missing, or", file({ ...noted({ x: { scale: 'gone' } }), x: slot('I8', [1], 0, 1) }, 1)],
])('refuses by name: %s', (message, bytes) => {
  expectRefusal((options) => readSafetensors(bytes, options), message);
});

test('a tensor that cannot be read fails when it is taken, and not before', () => {
  const header = { c: slot('C32', [2], 0, 8), f: slot('F4', [2], 8, 9), id: slot('U64', [1], 9, 17) };
  const bytes = file({ ...header, x: slot('U8', [1], 17, 18) }, new Array(18).fill(255));
  expect(readSafetensors(bytes).tensors.get('x')?.data).toEqual(Int32Array.of(255));
  expectRefusal((options) => readSafetensors(bytes, options).tensors.get('f'), "type 'F4'");
  expectRefusal((options) => readSafetensors(bytes, options).tensors.get('id'), 'neither i32 nor f64');
});

test('refuses what it could not read back', () => {
  expect(() => writeSafetensors({ __metadata__: values })).toThrow('reserved');
  expect(() => writeSafetensors({}, { metadata: { 'einloom.stored': '' } })).toThrow('reserved');
  expect(() => writeSafetensors({}, { metadata: { a: 1 as never } })).toThrow("The metadata 'a'");
  expect(() => writeSafetensors({ w: { ...STORED.bytes, scale: tensor([[1, 2]]) } })).toThrow("The scale of 'w'");
  expect(() => readSafetensors(file({}), { stored: true } as never)).toThrow("no option 'stored'");
});

test('holds c64 as C64, and has no place for c128', () => {
  const z = tensor([[1, -2]], { dtype: 'c64' });
  const written = file({ z: slot('C64', [1], 0, 8) }, [...new Uint8Array(z.data.buffer)]);
  expect(readSafetensors(written).tensors.get('z')).toEqual(z);
  expect(readSafetensors(writeSafetensors({ z })).tensors.get('z')).toEqual(z);
  expect(() => writeSafetensors({ z: tensor(z, { dtype: 'c128' }) })).toThrow("'z' is c128, which safetensors lacks");
});
