import { expect, test } from 'vitest';
import { quantize } from '../../../src/decompose/index.js';
import { roundedScales } from '../../../src/decompose/short-scales.js';
import { cast, mul, randomNormal, toStored } from '../../../src/index.js';
import { unpacked, writeStored, writeUnpacked } from '../../../src/onnx/export/stored.js';
import { FreshNames, Writer } from '../../../src/onnx/export/writer.js';
import { onnxLength } from '../../../src/onnx/file.js';
import { modelOf, runInOnnxRuntime } from '../support.js';

function fileOf(write, opset) {
  const writer = new Writer(new FreshNames(new Set()));
  write(writer);
  const initializers = Object.fromEntries(writer.initializers.map((tensor) => [tensor.name, tensor]));
  return modelOf({ opset, inputs: {}, nodes: writer.nodes, initializers });
}

const shortened = (stored) => ({ ...stored, scale: { ...stored.scale, data: roundedScales(stored.scale.data) } });
const small = mul(randomNormal([64, 96]), 1e-9);
const odd = randomNormal([3, 5, 7]);

test.each([
  ['f16', toStored(odd, 'f16'), 7, 2],
  ['8 bits with scales of 16', shortened(quantize(small, { axis: 1 })), 7, 1.04],
  ['6 bits in blocks', shortened(quantize(small, { bits: 6, blockSize: [32, 1] })), 9, 0.82],
  ['4 bits in blocks with scales of 32', quantize(small, { bits: 4, blockSize: 32 }), 18, 0.63],
  ['6 bits that do not fill their bytes', quantize(odd, { bits: 6, axis: 1 }), 13, 1],
  ['4 bits that do not fill their bytes', quantize(odd, { bits: 4 }), 9, 0.6],
])('a stored tensor keeps its values and its size: %s', async (_, stored, opset, bytesEach) => {
  const model = fileOf((writer) => writeStored(writer, stored, opset), opset);
  const [values] = Object.values(await runInOnnxRuntime(model, {}));
  expect(values).toEqual(cast(stored, 'f32'));
  expect(onnxLength(model)).toBeLessThan(bytesEach * values.data.length + 700);
});

test('a draft is as long as the file', () => {
  const value = unpacked(shortened(quantize(small, { bits: 6, blockSize: [32, 1] })));
  const draft = { dtype: value.dtype, numbers: { shape: small.shape }, scale: { shape: [2, 96] } };
  const [one, other] = [value, draft].map((each) => fileOf((writer) => writeUnpacked(writer, each, 13), 13));
  expect(onnxLength(other)).toBe(onnxLength(one));
});
