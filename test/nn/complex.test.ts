import { expect, test } from 'vitest';
import * as e from '../../src/index.js';
import { readModel, writeModel } from '../../src/io/index.js';
import { createModel, crossEntropy, distillation, predict, squaredError } from '../../src/nn/index.js';
import { expectClose, expectRefusal, noise } from '../support/tensors.js';

const inputs = { x: [e.dim('n', 2), 4] };
const z = noise([2, 4], 1, 'c64');

test('a model may use complex numbers inside, and is saved with them', async () => {
  const magnitudes = ({ x }) => ({ y: e.abs(e.mul(e.fft(e.cast(x, 'c64')), e.tensor([0, 2], { dtype: 'c64' }))) });
  const model = readModel(writeModel(createModel(magnitudes, { inputs })));
  const { y } = await predict(model, { x: e.tensor([[1, 0, -1, 0]]) });
  expectClose(y, e.tensor([[0, 4, 0, 4]]));
});

test('the squared error of complex numbers is that of their distance', () => {
  const [a, b] = [
    [3, 4, 1, 1],
    [0, 0, 1, 2],
  ].map((parts) => e.tensor(parts, [2], { dtype: 'c64' }));
  expect(squaredError(a, b)).toEqual(e.tensor(13));
});

test.each([
  ["The model's 'z'", () => createModel((values) => ({ y: e.abs(values.z) }), { inputs: { z } })],
  ["The model's 'y'", () => createModel(({ x }) => ({ y: e.complex(x, 1) }), { inputs })],
  ['batchNorm', () => createModel(({ x }, net) => ({ y: e.abs(net.batchNorm('norm', e.complex(x, 1))) }), { inputs })],
  ['crossEntropy', () => crossEntropy(e.real(z), z)],
  ['distillation', () => distillation(z, z)],
])('%s must be real', (subject, action) => expectRefusal(action, 'dtype', `${subject} must be real, but is c64`));
