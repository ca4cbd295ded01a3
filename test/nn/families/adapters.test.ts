import { describe, expect, it } from 'vitest';
import { quantize } from '../../../src/decompose/index.js';
import {
  add,
  dim,
  einsum,
  eye,
  matmul,
  mul,
  ones,
  reshape,
  sub,
  transpose,
  variance,
  zeros,
} from '../../../src/index.js';
import { singularValues } from '../../../src/linalg/index.js';
import {
  adam,
  blockCirculantWeight,
  createModel,
  denseWeight,
  fit,
  freezeExceptAdapters,
  hiraWeight,
  loraWeight,
  lowRankWeight,
  mergeAdapters,
  restructure,
  sparseTtWeight,
  squaredError,
  teraWeight,
  veraWeight,
} from '../../../src/nn/index.js';
import { expectClose, expectRefusal, noise } from '../../support/tensors.js';
import { expectSoundLayer, ids, shaken, trainedCount } from '../support.js';

const layerOf = (weight, inputs = 6, outputs = 8) =>
  createModel(({ x }, net) => ({ y: net.dense('layer', x, { outputs, weight, bias: false }) }), {
    inputs: { x: [dim('n', 3), inputs] },
  });

const ADAPTERS = {
  LoRA: loraWeight({ rank: 2 }),
  VeRA: veraWeight({ rank: 3 }),
  HiRA: hiraWeight({ rank: 2 }),
  TeRA: teraWeight({ outputSplit: [2, 4] }),
  'TeRA with a smaller core': teraWeight({ inputSplit: [2, 3], outputSplit: [2, 4], rank: [2, 2, 1, 3] }),
  'TeRA with identities of its own': teraWeight({ factors: 'identity', shared: false, rank: 5 }),
};

const updateOf = (model) => sub(model.weight('layer'), model.parameters['layer.base']);
const endingIn = ({ parameters }, ...ends) =>
  ends.map((end) => parameters[Object.keys(parameters).find((name) => name.endsWith(end))]);

describe('adapters', () => {
  it.each(Object.keys(ADAPTERS))('%s is a sound layer that starts as the weight it is given', async (name) => {
    await expectSoundLayer(layerOf(ADAPTERS[name]), noise([3, 6]));
    const dense = layerOf(denseWeight());
    const adapted = await restructure(dense, { layer: ADAPTERS[name] });
    expect(adapted.weight('layer')).toEqual(dense.weight('layer'));
    expect(adapted.frozen).toContain('layer.base');
  });

  it('adapt convolutions and embeddings', async () => {
    const conv = ({ x }, net) => ({ y: net.conv('layer', x, { outputs: 8, window: 2, weight: ADAPTERS.TeRA }) });
    await expectSoundLayer(createModel(conv, { inputs: { x: [1, 3, 3, 2] } }), noise([1, 3, 3, 2]));
    const table = ({ x }, net) => ({ y: net.embedding('layer', x, { tokens: 5, outputs: 4, weight: ADAPTERS.LoRA }) });
    await expectSoundLayer(createModel(table, { inputs: { x: { shape: [3], dtype: 'i32' } } }), ids([3], 5));
  });

  it('follow their formulas', () => {
    const [lora, vera, hira, tera] = Object.values(ADAPTERS).map((weight) => shaken(layerOf(weight)));
    expectClose(updateOf(lora), matmul(...endingIn(lora, 'down', 'up')));
    expectClose(
      updateOf(vera),
      einsum('ir,r,rj,j->ij', ...endingIn(vera, 'down6x3', 'innerScale', 'up3x8', 'outputScale')),
    );
    expectClose(updateOf(hira), einsum('ir,rj,ij->ij', ...endingIn(hira, 'down', 'up', 'base')));
    const [core, ...rest] = endingIn(tera, 'core', 'scale0', 'scale1', 'scale2', 'factor0', 'factor1', 'factor2');
    expectClose(updateOf(tera), reshape(einsum('abc,a,b,c,ai,bj,ck->ijk', reshape(core, [6, 2, 4]), ...rest), [6, 8]));
    const rankOf = (model) => singularValues(updateOf(model)).data.filter((value) => value > 1e-5).length;
    expect([lora, vera, hira, tera].map(rankOf)).toEqual([2, 3, 6, 6]);
  });

  it('start TeRA with its longest vector at zero, and random factors unless identities are asked for', () => {
    const scales = endingIn(layerOf(ADAPTERS.TeRA), 'scale0', 'scale1', 'scale2');
    expect(scales).toEqual([zeros([6]), ones([2]), ones([4])]);
    expect(endingIn(layerOf(teraWeight({ factors: 'identity' })), 'factor0')).toEqual([eye(6)]);
    expect(endingIn(layerOf(teraWeight()), 'factor0')[0].data).not.toContain(0);
  });

  it("share VeRA's frozen factors between layers", () => {
    const options = { outputs: 6, weight: ADAPTERS.VeRA, bias: false };
    const network = ({ x }, net) => ({ y: net.dense('second', net.dense('first', x, options), options) });
    expect(createModel(network, { inputs: { x: [1, 6] } }).count().frozen).toBe(2 * 36 + 2 * 18);
  });

  it('start with the spread of the layer', () => {
    expect(variance(layerOf(teraWeight(), 64, 64).weight('layer')).data[0] * 64).toBeCloseTo(1, 0.7);
  });

  it('share their frozen parts, train alone, and merge', async () => {
    const network = ({ x }, net) => ({ y: net.dense('second', net.dense('first', x, { outputs: 6 }), { outputs: 6 }) });
    const dense = createModel(network, { inputs: { x: [dim('n', 16), 6] } });
    const adapted = freezeExceptAdapters(await restructure(dense, { first: teraWeight(), second: teraWeight() }));
    expect(adapted.count()).toMatchObject({ parameters: 2 * 12, frozen: 2 * 42 + 3 * 36 });
    const x = noise([16, 6]);
    const { model, losses } = await fit(
      adapted,
      { x, target: add(dense.apply({ x }).y, mul(0.3, x)) },
      {
        loss: ({ y, target }) => squaredError(y, target),
        optimizer: adam({ learningRate: 0.03 }),
        epochs: 100,
        batchSize: 16,
      },
    );
    expect(losses.at(-1)).toBeLessThan(0.7 * losses[0]);
    for (const name of adapted.frozen) expect(model.parameters[name]).toEqual(adapted.parameters[name]);
    const merged = await mergeAdapters(model);
    expect(merged.with({ frozen: [] }).count()).toEqual(dense.count());
    expectClose(merged.apply({ x }).y, model.apply({ x }).y);
  });

  const COMPRESSED = {
    factored: lowRankWeight({ rank: 2 }),
    sparse: sparseTtWeight({ rank: 1, mask: '2:4', split: 2 }),
    quantized: denseWeight(quantize(noise([8, 8]), { bits: 4 })),
    circulant: blockCirculantWeight({ blockSize: 4 }),
    adapted: loraWeight({ rank: 1 }),
  };

  it.each([...Object.keys(COMPRESSED).map((kind) => [kind, 'LoRA']), ['quantized', 'HiRA']])(
    'leave a %s weight as it is, under %s, until they are merged',
    async (kind, name) => {
      const small = shaken(layerOf(COMPRESSED[kind], 8));
      const adapted = await restructure(small, { layer: ADAPTERS[name] });
      expect(adapted.parameters).toMatchObject(small.parameters);
      expect(adapted.frozen).toEqual(Object.keys(small.parameters));
      const own = Object.keys(adapted.parameters).filter((key) => !adapted.frozen.includes(key));
      expect(own.map((key) => adapted.parameters[key].data.length)).toEqual([16, 16]);
      const tuned = shaken(adapted);
      const update = matmul(...own.map((key) => tuned.parameters[key]));
      const base = small.weight('layer');
      const expected = add(base, name === 'HiRA' ? mul(base, update) : update);
      const x = noise([3, 8]);
      expectClose(tuned.apply({ x }).y, matmul(x, expected));
      const { parameters } = await mergeAdapters(tuned);
      expect(Object.keys(parameters)).toEqual(['layer.weight']);
      expectClose(parameters['layer.weight'], expected);
    },
  );

  it('follow a compressed layer through its other uses, and a layer that is tied to it', async () => {
    const network = ({ x }, net) => {
      const options = { outputs: 8, bias: false, weight: COMPRESSED.quantized };
      const twice = net.dense('layer', net.dense('layer', x, options), options);
      const weight = { name: 'tied', create: () => ({ whole: transpose(net.weight('layer')) }) };
      return { y: net.dense('head', twice, { ...options, weight }) };
    };
    const small = createModel(network, { inputs: { x: [3, 8] } });
    const tuned = shaken(await restructure(small, { head: ADAPTERS.LoRA, layer: ADAPTERS.LoRA }));
    const updateAt = (name) => matmul(...endingIn(tuned, `${name}.adapter.down`, `${name}.adapter.up`));
    const layer = add(small.weight('layer'), updateAt('layer'));
    const x = noise([3, 8]);
    const expected = einsum('bi,ij,jk,kl->bl', x, layer, layer, add(transpose(layer), updateAt('head')));
    expectClose(tuned.apply({ x }).y, expected, 1e-4);
  });

  it('have the published counts', () => {
    // One blank base serves all the layers, since drawing each would be slow.
    const base = { data: new Float32Array(4096 * 4096), shape: [4096, 4096] };
    const adapted = (weight, outputs = 4096) =>
      layerOf(weight.project({ data: base.data.subarray(0, 4096 * outputs), shape: [4096, outputs] }), 4096, outputs);
    const llamas = (weight) => {
      const [square, narrow] = [4096, 1024].map((outputs) => trainedCount(adapted(weight, outputs)));
      return [64 * square, 32 * (square + narrow)];
    };
    expect(llamas(loraWeight({ rank: 1 }))).toEqual([524_288, 425_984]);
    expect(llamas(hiraWeight({ rank: 32 }))).toEqual([16_777_216, 13_631_488]);
    expect(llamas(loraWeight({ rank: 128 }))).toEqual([67_108_864, 54_525_952]);
    expect(llamas(veraWeight({ rank: 256 }))).toEqual([278_528, 180_224]);
    // The blank is also declared as the shared core and as a whole side's factor, which TeRA then does not draw.
    const teraOf = (inputSplit, outputSplit) => {
      const modes = `${inputSplit.join('x')}to${outputSplit.join('x')}`;
      const weight = teraWeight({ inputSplit, outputSplit }).project(base);
      const network = ({ x }, net) => {
        for (const name of inputSplit.length > 1 ? ['core'] : ['core', 'factor0'])
          net.parameter(`tera.random${modes}rank${modes}.${name}`, base, { frozen: true });
        return { y: net.dense('layer', x, { outputs: 4096, weight, bias: false }) };
      };
      return createModel(network, { inputs: { x: [dim('n', 3), 4096] } });
    };
    const tera = teraOf([4096], [8, 8, 8, 8]).count();
    expect([64 * tera.parameters, tera.frozen - 4096 ** 2]).toEqual([264_192, 33_554_688]);
    expect(tera.multiplyAdds - 4096 ** 2).toBe(33_685_504);
    expect(trainedCount(teraOf([64, 64], [64, 64]))).toBe(256);
    const twos = new Array(12).fill(2);
    expect(trainedCount(teraOf(twos, twos))).toBe(48);
    // Those are the default modes of 4096 outputs.
    expect(trainedCount(layerOf(teraWeight(), 2, 4096))).toBe(2 + 4 * 8);
  });

  it('refuse what does not fit', async () => {
    await expectRefusal(() => layerOf(teraWeight({ outputSplit: [3, 3] })), 'shape', /'layer' is 6 by 8.*3 x 3/);
    await expectRefusal(() => layerOf(teraWeight({ rank: [2] })), 'shape', /6 x 8, but 1 ranks/);
    await expectRefusal(() => teraWeight({ inputSplit: 6 }), 'argument', /inputSplit/);
    await expectRefusal(() => loraWeight({}), 'argument', /rank/);
    await expectRefusal(() => veraWeight({ ranks: 2 }), 'argument', /no option 'ranks'/);
    await expectRefusal(() => freezeExceptAdapters(layerOf(denseWeight())), 'argument', /no adapters/);
  });
});
