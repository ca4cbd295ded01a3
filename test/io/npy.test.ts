import fc from 'fast-check';
import { expect, test } from 'vitest';
import { EinloomError } from '../../src/base/errors.js';
import { checkTensor } from '../../src/base/tensor.js';
import { readNpy, writeNpy } from '../../src/io/npy.js';
import { randomUniform } from '../../src/ops/random.js';
import { fixture } from './support.js';

function withHeader(header: string, data: ArrayBufferView = new Uint8Array()): Uint8Array {
  const start = [0x93, ...Buffer.from('NUMPY'), 1, 0, header.length & 0xff, header.length >> 8];
  return Uint8Array.from([...start, ...Buffer.from(header), ...new Uint8Array(data.buffer)]);
}

const file = (descr: string, shape: string, data?: ArrayBufferView) =>
  withHeader(`{'descr': '${descr}', 'fortran_order': False, 'shape': ${shape}}`, data);

test.each([
  ['f4', Float32Array.of(0, 1.5, -2, 3, 4, Infinity), [2, 3]],
  ['f8-scalar', Float64Array.of(0.1), []],
  ['i4-empty', Int32Array.of(), [0]],
  ['f2-version2', Float32Array.of(1, -2.5, 2 ** -24, 65504), [4]],
  ['f8-big-endian-version3', Float64Array.of(0.1, -1e300), [2]],
  ['i2-big-endian-fortran', Int32Array.from({ length: 24 }, (_, at) => at - 12), [2, 3, 4]],
  ['bool', Int32Array.of(1, 0, 1), [3]],
  ['i8', Int32Array.of(-(2 ** 31), 2 ** 31 - 1), [2]],
])('reads %s as NumPy wrote it, at any alignment', (name, data, shape) => {
  expect(readNpy(fixture(`${name}.npy`))).toEqual({ data, shape });
  expect(readNpy(Buffer.from([0, ...fixture(`${name}.npy`)]).subarray(1))).toEqual({ data, shape });
});

test.each(['f4.npy', 'f8-scalar.npy', 'i4-empty.npy'])('writes the same bytes as NumPy for %s', (name) => {
  expect(writeNpy(readNpy(fixture(name)))).toEqual(fixture(name));
});

test.each([
  ['|i1', Int8Array.of(-128), Int32Array.of(-128)],
  ['|u1', Uint8Array.of(255), Int32Array.of(255)],
  ['<u2', Uint16Array.of(65535), Int32Array.of(65535)],
  ['>i4', Uint8Array.of(0, 0, 1, 2), Int32Array.of(258)],
  ['>f4', Uint8Array.of(0x3f, 0x80, 0, 0), Float32Array.of(1)],
  ['<u4', Uint32Array.of(7), Int32Array.of(7)],
  ['<u4', Uint32Array.of(2 ** 31), Float64Array.of(2 ** 31)],
  ['<u8', BigUint64Array.of(2n ** 63n), Float64Array.of(2 ** 63)],
])('converts %s without loss', (descr, stored, data) => {
  expect(readNpy(file(descr, '(1,)', stored)).data).toEqual(data);
});

test('accepts the headers of other writers', () => {
  const bytes = withHeader('{"shape":(1L, 2L),"fortran_order":True,"descr":"u1"}\n', Uint8Array.of(1, 2));
  expect(readNpy(bytes)).toEqual({ data: Int32Array.of(1, 2), shape: [1, 2] });
});

test.each([
  ['complex numbers', file('<c32', '(0,)')],
  ['pickled Python objects', fixture('object.npy')],
  ['structured array', fixture('structured.npy')],
  ['an .npz file', fixture('archive.npz')],
  ['Python pickle', Uint8Array.of(0x80, 4, 0x4e, 0x2e)],
  ['is empty', Uint8Array.of()],
  ['not a .npy file', Buffer.from('1,2,3\n')],
  ['version 4.0', fixture('f4.npy').with(6, 4)],
  ['header needs 128 bytes, but it has 60', fixture('f4.npy').subarray(0, 60)],
  ['needs 24 bytes, but it has 23', fixture('f4.npy').subarray(0, -1)],
  ['needs 8000000000000 bytes, but it has 0', file('<f8', '(1000000, 1000000)')],
  ['longer than its header says', file('<f4', '(1,)', new Float32Array(2))],
  ['damaged header', file('<f4', '(-1,)')],
  ["type '<f16'", file('<f16', '(0,)')],
  ['9007199254740993', file('<i8', '()', BigInt64Array.of(2n ** 53n + 1n))],
])('refuses by name: %s', (message, bytes) => {
  const read = () => readNpy(bytes, { name: 'x.npy' });
  expect(read).toThrow(expect.objectContaining({ code: 'file', message: expect.stringMatching(/^'x\.npy' /) }));
  expect(read).toThrow(message);
});

test('refuses arguments of the wrong kind', () => {
  expect(() => readNpy('x.npy' as never)).toThrow('Uint8Array');
  expect(() => writeNpy({ data: new Float32Array(1), shape: [2] }, { name: 'y' })).toThrow("'y' has shape [2]");
});

test('reads back what it writes', () => {
  const shapes = fc.array(fc.nat(4), { maxLength: 5 });
  fc.assert(
    fc.property(shapes, fc.constantFrom('f32', 'f64', 'i32'), (shape, dtype) => {
      const tensor = randomUniform(shape, { dtype, low: -100, high: 100 });
      expect(readNpy(writeNpy(tensor))).toEqual(tensor);
    }),
  );
  const part = { data: Float32Array.of(9, 1, 2).subarray(1), shape: [2] };
  expect(readNpy(writeNpy(part))).toEqual(part);
});

test('a damaged file gives a well-formed tensor or a file error', () => {
  const files = ['f4.npy', 'i8.npy', 'f2-version2.npy', 'i2-big-endian-fortran.npy'].map(fixture);
  const byte = fc.oneof(fc.nat(255), fc.constantFrom(...Buffer.from("0129,()'<>fiu ")));
  const edits = fc.array(fc.tuple(fc.nat(80), byte), { maxLength: 3 });
  const property = fc.property(fc.constantFrom(...files), edits, fc.nat(400), (original, changes, length) => {
    const bytes = original.slice(0, length);
    for (const [at, value] of changes) bytes[at] = value;
    try {
      checkTensor(readNpy(bytes), 'The result');
    } catch (error) {
      if (!(error instanceof EinloomError) || error.code !== 'file') throw error;
    }
  });
  fc.assert(property, { numRuns: 5000 });
});

test('reads complex numbers as NumPy wrote them, and writes the same bytes', () => {
  const z = { dtype: 'c128', data: Float64Array.of(0, 1), shape: [1] } as const;
  expect(readNpy(fixture('complex.npy'))).toEqual(z);
  expect([...writeNpy(z)]).toEqual([...fixture('complex.npy')]);
  const data = Float32Array.of(0, 0, 1, -2, 2, -4, 3, -6, 4, -8, 5, -10);
  expect(readNpy(fixture('c8-big-endian-fortran.npy'))).toEqual({ dtype: 'c64', data, shape: [2, 3] });
});
