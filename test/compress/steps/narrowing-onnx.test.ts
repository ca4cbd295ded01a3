import { expect, test } from 'vitest';
import { neuronReconstruction, principalComponentNetwork } from '../../../src/compress/index.js';
import { gather, tensor } from '../../../src/index.js';
import { readOnnx } from '../../../src/io/index.js';
import { encodeOnnx } from '../../../src/onnx/file.js';
import { makeNode } from '../../../src/onnx/nodes.js';
import { modelOf } from '../../onnx/support.js';
import { noise } from '../../support/tensors.js';
import { driftOf } from '../support.js';

// The last filter copies the first, so one of them can go at no cost.
const copied = (shape) => gather(noise(shape), tensor([0, 1, 2, 0], { dtype: 'i32' }));
const sketch = {
  nodes: [
    makeNode('Conv', ['x', 'conv.weight', 'conv.bias'], ['maps'], { pads: [1, 1] }),
    makeNode('Tanh', ['maps'], ['active']),
    makeNode('Flatten', ['active'], ['flat']),
    makeNode('Gemm', ['flat', 'fc.weight', 'fc.bias'], ['logits'], { transB: 1 }),
  ],
  initializers: {
    'conv.weight': copied([3, 2, 3]),
    'conv.bias': copied([3]),
    'fc.weight': noise([3, 8]),
    'fc.bias': noise([3]),
  },
};
const data = { x: noise([128, 2, 2]) };

test.each([['n'], [1]])('an imported model with a batch of %s is narrowed through its views', async (batch) => {
  const original = readOnnx(encodeOnnx(modelOf({ ...sketch, inputs: { x: [batch, 2, 2] } })));
  const { model } = await neuronReconstruction(original, data, { inputWidths: { fc: 3 } });
  const shapes = Object.fromEntries(Object.entries(model.parameters).map(([name, { shape }]) => [name, shape]));
  expect(shapes).toEqual({ 'conv.weight': [3, 2, 3], 'conv.bias': [3], 'fc.weight': [6, 3], 'fc.bias': [3] });
  expect(driftOf(original, model, data)).toBeLessThan(0.01);
  const projected = await principalComponentNetwork(original, data, { rank: { conv: 2, fc: 6 }, epochs: 0 });
  expect(driftOf(original, projected.model, data)).toBeLessThan(1e-4);
});
