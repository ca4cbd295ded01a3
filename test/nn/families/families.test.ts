import { expect, test, vi } from 'vitest';
import { tensor, toArray } from '../../../src/index.js';
import { eachBlock, toBlocks } from '../../../src/nn/families/blocks.js';
import { blockLowRankWeight, createModel, restructure, sparseTtWeight, ttConvWeight } from '../../../src/nn/index.js';
import { expectRefusal } from '../../support/tensors.js';

test('blocks come row by row, and are filled up with zeros', () => {
  const blocks = eachBlock(toBlocks(tensor([1, 2, 3, 4, 5, 6, 7, 8, 9], [3, 3]), [2, 2]));
  expect(blocks.map((block) => toArray(block).flat().join(''))).toEqual(['1245', '3060', '7800', '9000']);
});

test.each([
  ['conv', blockLowRankWeight({ rank: 1, blockSize: 2 })],
  ['conv', sparseTtWeight({ rank: 1 })],
  ['dense', ttConvWeight({ energy: 0.5 })],
])('an unsuitable %s layer is refused before another is projected', async (name, structure) => {
  const network = ({ x }, net) => {
    const y = net.conv('conv', net.dense('first', x, { outputs: 2 }), { outputs: 2, window: 2 });
    return { y: net.dense('dense', y, { outputs: 2 }) };
  };
  const first = { name: 'watched', create: vi.fn(), project: vi.fn() };
  const model = createModel(network, { inputs: { x: [1, 3, 2] } });
  await expectRefusal(() => restructure(model, { first, [name]: structure }), 'shape', new RegExp(`'${name}'`));
  expect(first.project).not.toHaveBeenCalled();
});
