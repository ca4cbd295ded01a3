import { existsSync, linkSync } from 'node:fs';
import { join } from 'node:path';
import { zipSync } from 'fflate';
import { expect, test } from 'vitest';
import { writeNpy } from '../../src/io/index.js';
import { decodeOnnx, encodeOnnx } from '../../src/onnx/file.js';
import { classifier, random } from '../compress/onnx/models.js';
import { fixture } from '../io/support.js';
import { Folder } from './support.js';

test('compress counts external data, writes one file and a page, and spares its inputs', () => {
  const model = classifier();
  const weight = model.graph.initializer.find(({ name }) => name === 'hidden.weight');
  const [data, text] = [weight.rawData, (value) => new TextEncoder().encode(value)];
  Object.assign(weight, {
    rawData: undefined,
    dataLocation: 1,
    externalData: [{ key: text('location'), value: text('m.data') }],
  });
  const file = encodeOnnx(model);
  const folder = new Folder({ 'm.onnx': file, 'm.data': data, 'cut.onnx': file.subarray(0, 300) });
  const options = ['--ratio', '8', '--method', 'low-rank', '--keep', 'conv,head', '--out'];
  const report = JSON.parse(
    folder.einloom('compress', 'm.onnx', ...options, 'out/small.onnx', '--report', 'r.html', '--json'),
  );
  const small = folder.read('out/small.onnx');
  expect([report.before.bytes, report.after.bytes, report.ratio >= 8]).toEqual([
    file.length + data.length,
    small.length,
    true,
  ]);
  expect(decodeOnnx(small).graph.output).toEqual(model.graph.output);
  expect(String(folder.read('r.html'))).toContain('singular value');

  linkSync(join(folder.path, 'm.data'), join(folder.path, 'link.onnx'));
  folder.expectRefusal(['compress', 'm.onnx', ...options, 'link.onnx'], 'would overwrite the input');
  // Only once the model's folder has been made does it stand in the page's way.
  folder.expectRefusal(['compress', 'm.onnx', ...options, 'new/small.onnx', '--report', 'new'], 'it is a folder');
  expect(existsSync(join(folder.path, 'new'))).toBe(false);
  folder.expectRefusal(['compress', 'cut.onnx', ...options, 'x.onnx'], 'is damaged');
});

test('compress reads neither a weight that the model does not use, nor an array that it has no input for', () => {
  const model = classifier();
  const externalData = [{ key: Buffer.from('location'), value: Buffer.from('gone.data') }];
  const [first] = model.graph.initializer;
  model.graph.initializer.push({ ...first, name: 'spare', rawData: undefined, dataLocation: 1, externalData });
  const arrays = zipSync({ 'files.npy': fixture('object.npy'), 'image.npy': writeNpy(random([32, 1, 9, 9])) });
  const folder = new Folder({ 'm.onnx': encodeOnnx(model), 'c.npz': arrays });
  const options = ['--ratio', '4', '--method', 'svd', '--keep', 'conv,head', '--calibration', 'c.npz', '--epochs', '0'];
  folder.einloom('compress', 'm.onnx', ...options, '--out', 'small.onnx');
  expect(decodeOnnx(folder.read('small.onnx')).graph.initializer.map(({ name }) => name)).not.toContain('spare');
});

test('compress runs a published method on labels', () => {
  const labels = { data: Int32Array.from({ length: 40 }, (_, at) => at % 5), shape: [40] };
  const folder = new Folder({
    'm.onnx': encodeOnnx(classifier()),
    'x.npy': writeNpy(random([40, 1, 9, 9])),
    'y.npy': writeNpy(labels),
  });
  const command = ['compress', 'm.onnx', '--ratio', '4', '--method', 'neuron-reconstruction', '--labels', 'y.npy'];
  const learning = [...command, '--calibration', 'x.npy', '--epochs', '0', '--out'];
  const report = JSON.parse(folder.einloom(...learning, 'small.onnx', '--json'));
  expect(folder.read('small.onnx').length).toBeLessThanOrEqual(folder.read('m.onnx').length / 4);
  expect(Object.keys(report.calibration.accuracy)).toEqual(['before', 'after']);
  folder.expectRefusal([...learning, 'y.npy'], 'would overwrite the input');
  folder.expectRefusal([...command, '--out', 'x.onnx'], '--labels need the inputs');
});
