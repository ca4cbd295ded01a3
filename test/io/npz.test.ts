import { zipSync } from 'fflate';
import { expect, test } from 'vitest';
import { readNpy, readNpz, writeNpz } from '../../src/io/index.js';
import { randomNormal } from '../../src/ops/random.js';
import { expectRefusal, fixture } from './support.js';

const ARRAYS = new Map<string, unknown>([
  ['weight', { data: Float32Array.of(0, 1, 2, 3, 4, 5), shape: [2, 3] }],
  ['größe/0', { data: Int32Array.of(1, 2, 3, 4), shape: [2, 2] }],
  ['zeros', { data: new Float64Array(100), shape: [100] }],
]);

/** Overwrites a 32-bit field of the first entry in the directory. */
function withField(bytes: Uint8Array, offset: number, value: number): Uint8Array {
  const copy = Buffer.from(bytes);
  copy.writeUInt32LE(value, copy.indexOf('PK\x01\x02') + offset);
  return copy;
}

/** An archive whose directory lists its one entry twice. */
function repeated(entry: Uint8Array): Uint8Array {
  const bytes = Buffer.from(zipSync({ 'x.npy': entry }, { level: 0 }));
  const [record, end] = [bytes.subarray(bytes.indexOf('PK\x01\x02'), -22), bytes.subarray(-22)];
  end.writeUInt16LE(2, 10);
  end.writeUInt32LE(2 * record.length, 12);
  return Buffer.concat([bytes.subarray(0, -22), record, end]);
}

const npy = fixture('f4.npy');

test.each(['stored.npz', 'deflated.npz', 'zip64.npz'])('reads %s as NumPy wrote it', (name) => {
  expect([...readNpz(fixture(name))]).toEqual([...ARRAYS]);
  expect(readNpz(Buffer.from([0, ...fixture(name)]).subarray(1))).toEqual(ARRAYS);
});

test('reads an archive without arrays, and skips folders and what macOS adds', () => {
  expect(readNpz(fixture('none.npz')).size).toBe(0);
  const bytes = zipSync({ a: { 'x.npy': npy }, '__MACOSX/a/._x.npy': Uint8Array.of(0) });
  expect([...readNpz(bytes).keys()]).toEqual(['a/x']);
});

test.each([false, true])('reads back what it writes, with compress: %s', (compress) => {
  const names = ['b', '2', '__proto__', 'a.npy', 'λ/x', ''];
  const tensors = new Map(names.map((name, seed) => [name, randomNormal([seed === 0 ? 30_000 : seed], { seed })]));
  const read = readNpz(writeNpz(tensors, { compress }));
  expect([...read.keys()]).toEqual(names);
  expect(Buffer.compare(writeNpz(read), writeNpz(tensors))).toBe(0);
});

test.each([
  ["'model: labels.npy' holds pickled Python objects", zipSync({ 'labels.npy': fixture('object.npy') })],
  ['PyTorch checkpoint', zipSync({ 'archive/data.pkl': Uint8Array.of(0x80, 2) })],
  ["'model: notes.txt' is not a .npy file", zipSync({ 'notes.txt': Uint8Array.of(65) })],
  ['is empty', Uint8Array.of()],
  ['not a zip archive', npy],
  ['is truncated', fixture('stored.npz').subarray(0, -1)],
  ['checksum is wrong', fixture('stored.npz').with(200, 9)],
  ['claims 4000000000 bytes, which its', withField(fixture('deflated.npz'), 24, 4e9)],
  ['claims 4000000000 bytes, more than the archive holds', withField(fixture('stored.npz'), 20, 4e9)],
  ['claims 5000 bytes, but holds 152', withField(fixture('deflated.npz'), 24, 5000)],
  ['claims 10 bytes, but holds more', withField(fixture('deflated.npz'), 24, 10)],
  ['is not where', withField(fixture('stored.npz'), 42, 7)],
  ['is encrypted', withField(fixture('stored.npz'), 8, 1)],
  ['zip method 12', withField(fixture('stored.npz'), 8, 12 << 16)],
  ["holds 'x' twice", zipSync({ x: npy, 'x.npy': npy })],
  ['entries that overlap', repeated(new Uint8Array(1000))],
])('refuses by name: %s', (message, bytes) => {
  expectRefusal((options) => readNpz(bytes, options), message);
});

test('an array that cannot be read fails when it is taken, and not before', () => {
  expect(readNpz(fixture('pickled.npz')).get('x')).toEqual({ data: Float64Array.of(0), shape: [1] });
  expectRefusal((options) => readNpz(fixture('pickled.npz'), options).get('labels'), 'pickled Python objects');
  const others = {
    'c.npy': fixture('object.npy'),
    's.npy': fixture('structured.npy'),
    'notes.txt': Uint8Array.of(65),
  };
  const arrays = readNpz(zipSync({ ...others, 'x.npy': npy }));
  expect([...arrays.keys()]).toEqual(['c', 's', 'notes.txt', 'x']);
  expect(arrays.get('x')).toEqual(readNpy(npy));
  // No way of taking all the values may skip one in silence.
  const takers = [() => [...arrays], () => [...arrays.values()], () => new Map(arrays), () => arrays.forEach(() => {})];
  for (const take of [...takers, () => writeNpz(arrays)]) expect(take).toThrow('pickled Python objects');
});

test('refuses arguments of the wrong kind', () => {
  const x = randomNormal([1]);
  expect(() => writeNpz([x] as never)).toThrow('a Map or a plain object');
  expect(() => writeNpz({ x }, { compressed: true } as never)).toThrow("Did you mean 'compress'?");
  expect(() => writeNpz({ 'a\0b': x })).toThrow('cannot be the name');
  expect(() => writeNpz({ w: { dtype: 'i8', data: Int8Array.of(1), shape: [1] } as never })).toThrow("'w' must be");
});
