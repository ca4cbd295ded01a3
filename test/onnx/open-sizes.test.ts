import { expect, test } from 'vitest';
import { tensor } from '../../src/index.js';
import { readOnnx } from '../../src/io/index.js';
import { encodeOnnx } from '../../src/onnx/file.js';
import { makeNode } from '../../src/onnx/nodes.js';
import { noise } from '../support/tensors.js';
import { expectAgreement, int64, modelOf } from './support.js';

const inputs = { x: [1, 2, 'h', 'w'] };
const initializers = {
  weight: noise([2, 2, 3, 4]),
  fractions: tensor([1, 1, 1.5, 1 / 3]),
  doubles: tensor([1, 1, 2, 2]),
  sizes: int64([1, 2, 5, 11]),
  halves: int64([1, 1, 2, 3]),
};
const alone = (op: string, others: string[], attributes: object) => [makeNode(op, ['x', ...others], ['y'], attributes)];
const window = { kernel_shape: [3, 2], strides: [2, 3] };

const CASES = {
  'Conv, padded more at the end': alone('Conv', ['weight'], { strides: [2, 3], auto_pad: 'SAME_UPPER' }),
  'Conv, padded more at the start': alone('Conv', ['weight'], { strides: [2, 3], auto_pad: 'SAME_LOWER' }),
  'MaxPool with ceil_mode': alone('MaxPool', [], { ...window, ceil_mode: 1 }),
  'AveragePool with ceil_mode': alone('AveragePool', [], { ...window, ceil_mode: 1, pads: [1, 1, 1, 1] }),
  'linear Resize by fractions': alone('Resize', ['', 'fractions'], { mode: 'linear' }),
  'nearest Resize by fractions': alone('Resize', ['', 'fractions'], { mode: 'nearest' }),
  'cubic Resize to fixed sizes': alone('Resize', ['', '', 'sizes'], { mode: 'cubic', exclude_outside: 1 }),
  'Resize to a quotient of the shape': [
    makeNode('Shape', ['x'], ['shape']),
    makeNode('Div', ['shape', 'halves'], ['smaller']),
    makeNode('Resize', ['x', '', '', 'smaller'], ['y'], {
      mode: 'linear',
      coordinate_transformation_mode: 'align_corners',
    }),
  ],
};

test.each(Object.entries(CASES))('%s agrees with onnxruntime on every size of image', async (_, nodes) => {
  const proto = modelOf({ nodes, inputs, initializers });
  const model = readOnnx(encodeOnnx(proto));
  for (const sizes of [
    [6, 9],
    [7, 10],
    [9, 8],
  ])
    await expectAgreement(model, proto, { x: noise([1, 2, ...sizes]) }, 'wasm');
});

test('a network that adds an image to its pooled and doubled self takes multiples of the stride', async () => {
  const nodes = [
    makeNode('MaxPool', ['x'], ['small'], { kernel_shape: [2, 2], strides: [2, 2] }),
    makeNode('Resize', ['small', '', 'doubles'], ['large']),
    makeNode('Add', ['x', 'large'], ['y']),
  ];
  const proto = modelOf({ nodes, inputs, initializers });
  const model = readOnnx(encodeOnnx(proto));
  expect(model.spec).toContain('2*h_over_2, 2*w_over_2]');
  await expectAgreement(model, proto, { x: noise([1, 2, 6, 4]) });
});
