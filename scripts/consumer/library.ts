// The entry points that need no optional peer, and a generated module.
import { compile, EinloomError, einsum, ones, randomNormal, tensor } from 'einloom';
import { tensorialNetwork } from 'einloom/compress';
import { lowRank } from 'einloom/decompose';
import { readModel, readTensors, writeModel, writeNpz } from 'einloom/io';
import { solve } from 'einloom/linalg';
import { createModel, lowRankWeight, predict } from 'einloom/nn';
import { expect, expectDot, expectValues } from './expect.js';
import { load } from './wasm/dot.js';

expectValues('einsum', einsum('i,i', tensor([1, 2]), tensor([3, 4])), [11]);
expectValues(
  'solve',
  solve(
    tensor([
      [2, 0],
      [0, 4],
    ]),
    tensor([2, 8]),
  ),
  [1, 2],
);
expect('lowRank', (await lowRank(ones([6, 5]), { tolerance: 0.01 })).parameters === 11);
expect('npz', readTensors(writeNpz({ x: ones([2]) }, { compress: true })).tensors.has('x'));
// One class, though the error comes from another entry point.
expect(
  'EinloomError',
  await lowRank(ones([2, 2]), { rank: -1 }).then(
    () => false,
    (error) => error instanceof EinloomError,
  ),
);

await expectDot('A generated module', load);
await expectDot('compile', ({ params }) =>
  compile(({ x, w }) => ({ y: einsum('ni,i->n', x, w) }), { inputs: { x: [2, 2] }, params }),
);

const data = { x: randomNormal([16, 12]) };
const original = createModel(({ x }, net) => ({ y: net.dense('layer', x, { outputs: 12 }) }), {
  inputs: { x: [16, 12] },
});
const { model } = await tensorialNetwork(original, data, {
  weight: lowRankWeight({ rank: 2 }),
  epochs: 1,
  batchSize: 16,
});
const [before, after] = [await predict(model, data), await predict(readModel(writeModel(model)), data)];
expect('A compressed model', !('layer.weight' in model.parameters));
expectValues('A saved model', after.y, [...before.y.data]);
