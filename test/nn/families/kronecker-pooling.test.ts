import { describe, expect, it } from 'vitest';
import {
  abs,
  add,
  dim,
  einsum,
  eye,
  kron,
  l2Normalize,
  matmul,
  mul,
  ones,
  reshape,
  signedSqrt,
  slice,
  sub,
  tensor,
  transpose,
} from '../../../src/index.js';
import { readModel, writeModel } from '../../../src/io/index.js';
import { svd } from '../../../src/linalg/index.js';
import {
  bilinearPooling,
  createModel,
  kroneckerPooling,
  pcaPooling,
  progressivePooling,
  randomMaclaurinPooling,
} from '../../../src/nn/index.js';
import { checkGradient } from '../../../src/testing/index.js';
import { expectClose, expectRefusal, noise } from '../../support/tensors.js';
import { shaken } from '../support.js';

const poolOf = (pooling, options, shape = [2, 3, 6]) =>
  createModel(({ x }, net) => ({ y: pooling(net, 'pool', x, { normalize: false, ...options }) }), {
    inputs: { x: [dim('n', 2), ...shape] },
  });

const x = noise([2, 2, 3, 6]);
const gramOf = (maps) => reshape(einsum('bhwc,bhwe->bce', maps, maps), [maps.shape[0], -1]);
const termOf = (factor, at) => reshape(slice(factor, { start: at, stop: at + 1 }), factor.shape.slice(1));

/** `matrixOf` gives the explicit projection of the flat Gram matrix, `[outputs, channels^2]`, from the parameters. */
async function expectProjection(fresh, matrixOf) {
  const model = shaken(fresh);
  const expected = matmul(gramOf(x), transpose(matrixOf((name) => model.parameters[`pool.${name}`])));
  for (const kernel of [await model.compile(), await readModel(writeModel(model)).compile({ backend: 'reference' })])
    expectClose(kernel.runSync({ x }).y, expected);
  await checkGradient(model.spec, { runs: 1 });
}

describe('bilinear pooling', () => {
  it.each([
    ['opposite', 2],
    ['opposite', 1],
    ['same', 2],
    ['trained', 2],
  ])('by Kronecker products, with %s identities of size %i', (identities, groups) =>
    expectProjection(poolOf(kroneckerPooling, { size: [4, 2], groups, identities }), (parameter) => {
      const [first, second] = [0, 1].map((at) => {
        const [left, right] = ['left', 'right'].map((side) => termOf(parameter(side), at));
        const [p, q] = ['leftGroups', 'rightGroups'].map((side) =>
          identities === 'trained' ? termOf(parameter(side), at) : eye(groups),
        );
        return kron(kron(p, left), identities === 'same' ? kron(q, right) : kron(right, q));
      });
      return add(first, second);
    }),
  );

  it('by the baselines', async () => {
    const twice = (weight) => transpose(kron(weight, weight));
    await expectProjection(poolOf(bilinearPooling), () => eye(36));
    await expectProjection(poolOf(pcaPooling, { size: 3 }), (of) => twice(of('projection')));
    await expectProjection(poolOf(progressivePooling, { size: 2, hidden: 4 }), (of) =>
      twice(matmul(of('first'), of('second'))),
    );
    await expectProjection(poolOf(randomMaclaurinPooling, { outputs: 5 }), (of) =>
      reshape(einsum('ck,ek->kce', of('left'), of('right')), [5, 36]),
    );
  });

  it('keeps the upper triangle', () => {
    const { y } = poolOf(bilinearPooling, { triangle: true }, [1, 3]).apply({ x: tensor([[[1, 2, 3]]]) });
    expect([...y.data]).toEqual([1, 2, 3, 4, 6, 9]);
    expect(poolOf(bilinearPooling, { triangle: true }, [1, 512]).parameters['pool.entries'].shape).toEqual([131_328]);
  });

  it('starts PCA from the principal components', () => {
    const sample = add(5, mul(noise([4000, 6]), tensor([0, 1, 0, 9, 0, 0])));
    const { parameters } = poolOf(pcaPooling, { size: 2, sample });
    expectClose(
      transpose(parameters['pool.projection']),
      tensor([
        [0, 0, 0, 1, 0, 0],
        [0, 1, 0, 0, 0, 0],
      ]),
      0.01,
    );
  });

  it('estimates the product of Gram matrices with random signs', () => {
    const model = poolOf(randomMaclaurinPooling, { outputs: 20_000 });
    const products = (rows) => matmul(rows, transpose(rows));
    expectClose(abs(model.parameters['pool.left']), ones([6, 20_000]));
    expectClose(mul(products(model.apply({ x }).y), 1 / 20_000), products(gramOf(x)), 0.05);
  });

  it('normalises the result, and damps the dominant direction', async () => {
    expectClose(poolOf(bilinearPooling, { normalize: undefined }).apply({ x }).y, l2Normalize(signedSqrt(gramOf(x))));
    const map = add(1, noise([5, 6]));
    const { vt } = svd(map, { rank: 1 });
    const damped = sub(map, mul(0.6, matmul(matmul(map, transpose(vt)), vt)));
    const { y } = poolOf(bilinearPooling, { damping: { iterations: 8 } }, [5, 6]).apply({ x: reshape(map, [1, 5, 6]) });
    expectClose(y, gramOf(reshape(damped, [1, 1, 5, 6])), 1e-4);
    await checkGradient(poolOf(kroneckerPooling, { size: 2, groups: 2, damping: {}, normalize: true }).spec, {
      runs: 1,
    });
  });

  it('takes maps of any size', () => {
    const model = poolOf(bilinearPooling, {}, [dim('h', 4), dim('w', 4), 6]);
    expectClose(model.apply({ x }).y, gramOf(x));
  });

  const [VGG, RESNET] = [
    [28, 28, 512],
    [14, 14, 2048],
  ];
  it.each([
    [kroneckerPooling, { size: 96, groups: 32 }, VGG, 192, 38_535_168],
    [kroneckerPooling, { size: 128, groups: 16 }, RESNET, 4096, 38_535_168],
    [kroneckerPooling, { size: 32, groups: 32 }, VGG, 64, 6_422_528],
    [kroneckerPooling, { size: 64, groups: 32 }, VGG, 128, 19_267_584],
    [kroneckerPooling, { size: 128, groups: 32 }, VGG, 256, 64_225_280],
    [kroneckerPooling, { size: 96, groups: 4 }, VGG, 12_288, 105_971_712],
    [kroneckerPooling, { size: 96, groups: 8 }, VGG, 3072, 67_436_544],
    [kroneckerPooling, { size: 96, groups: 16 }, VGG, 768, 48_168_960],
    [kroneckerPooling, { size: 96, groups: 32, rank: 1 }, VGG, 96, 19_267_584],
    [kroneckerPooling, { size: 96, groups: 32, rank: 4 }, VGG, 384, 77_070_336],
    [kroneckerPooling, { size: 64, groups: 64 }, VGG, 32, 16_056_320],
    [pcaPooling, { size: 64 }, VGG, 32_768, 57_802_752],
    [pcaPooling, { size: 96 }, VGG, 49_152, 91_521_024],
    [pcaPooling, { size: 128 }, RESNET, 262_144, 109_182_976],
    // Cheaper than the published orders: these two go through the Gram matrix, and the third joins its projections first.
    [randomMaclaurinPooling, { outputs: 4096, frozen: false }, VGG, 4_194_304, 2_562_719_744],
    [randomMaclaurinPooling, { outputs: 9216, frozen: false }, VGG, 9_437_184, 5_252_317_184],
    [progressivePooling, { size: 96 }, VGG, 155_648, 116_686_848],
    [progressivePooling, { size: 128 }, RESNET, 557_056, 224_788_480],
    [bilinearPooling, {}, VGG, 0, 411_041_792],
  ])('has the published counts, case %#', (pooling, options, shape, parameters, flops) => {
    const counts = poolOf(pooling, options, shape).count();
    expect([counts.parameters, 2 * counts.multiplyAdds]).toEqual([parameters, flops]);
  });

  it('refuses what does not fit', async () => {
    await expectRefusal(() => poolOf(kroneckerPooling, { size: 4, groups: 4 }), 'shape', /'pool'.*6 channels.*4 x 4/);
    await expectRefusal(() => poolOf(kroneckerPooling, { size: 4 }), 'argument', /groups/);
    await expectRefusal(() => poolOf(bilinearPooling, {}, [6]), 'shape', /'pool' needs \[batch/);
    await expectRefusal(() => poolOf(bilinearPooling, { damping: { strength: 2 } }), 'argument', /strength/);
    await expectRefusal(() => poolOf(pcaPooling, { size: 2, sample: noise([3, 4]) }), 'shape', /6 channels/);
    await expectRefusal(() => poolOf(pcaPooling, { size: 2, rank: 2 }), 'argument', /no option 'rank'/);
  });
});
