/** The paper's sizes. The models hold zeros, and go through the method's own rewrites, but not through its analysis. */
import { expect, test } from 'vitest';
import { projecting } from '../../../src/compress/methods/principal-component-networks/projection.js';
import { add, dim, maxPool, mean, reshape, zeros } from '../../../src/index.js';
import { createModel } from '../../../src/nn/index.js';
import { Channels } from '../../../src/nn/narrowing/channels.js';
import { rewire } from '../../../src/nn/narrowing/rewiring.js';

const weight = { name: 'dense', create: (scope, { shape }) => ({ whole: scope.parameter('weight', zeros(shape)) }) };
const modelOf = (side, build) =>
  createModel(({ x }, net) => ({ y: build(x, net) }), { inputs: { x: [dim('n', 1), side, side, 3] } });

/** The trainable numbers, and all of them. */
function countsOf({ parameters, frozen }) {
  const total = (names) => names.reduce((count, name) => count + parameters[name].data.length, 0);
  return [total(Object.keys(parameters)) - total(frozen), total(Object.keys(parameters))];
}

function transformed(parent, rankOf, widthOf) {
  const channels = widthOf && new Channels(parent);
  const spare = (layer) => channels.unitsOf(layer, 'product').slice(widthOf(layer) ?? layer.outputs);
  const model = channels?.without(new Set(parent.layers.flatMap(spare))) ?? parent;
  const rewirings = model.layers.filter(rankOf).map((layer) => {
    const [{ name, window, inputs, outputs }, rank] = [layer, rankOf(layer)];
    const components = { mean: zeros([inputs]), basis: zeros([inputs, rank]) };
    return [
      name,
      { ...projecting(layer, components), weight: zeros([...window, rank, outputs]), shift: zeros([outputs]) },
    ];
  });
  return rewire(model, new Map(rewirings));
}

/** Stages of convolutions that each end with a pooling, and then dense layers. The layers are numbered from 0. */
function plain(side, stages, dense) {
  let count = 0;
  return modelOf(side, (x, net) => {
    const conv = (y, outputs) => net.conv(String(count++), y, { outputs, window: 3, padding: 1, weight });
    const maps = stages.reduce((y, widths) => maxPool(widths.reduce(conv, y), 2), x);
    return dense.reduce(
      (y, outputs) => net.dense(String(count++), y, { outputs, weight }),
      reshape(maps, [x.shape[0], -1]),
    );
  });
}

/** Each stage is its number of blocks, and the window and outputs of a block's layers. */
function residual({ stem, classes }, stages) {
  return modelOf(1, (x, net) => {
    const conv = (name, y, [window, outputs]) =>
      net.batchNorm(`${name}.norm`, net.conv(name, y, { outputs, window, padding: 'same', bias: false, weight }));
    let y = conv('stem', x, stem);
    for (const [stage, [blocks, ...layers]] of stages.entries()) {
      for (let block = 0; block < blocks; block++) {
        const branch = layers.reduce((z, layer, at) => conv(`${stage + 1}.${block}.${at}`, z, layer), y);
        y = add(branch, block > 0 ? y : conv(`${stage + 1}.0.shortcut`, y, [1, layers.at(-1)[1]]));
      }
    }
    return net.dense('classes', mean(y, { axis: [1, 2] }), { outputs: classes, weight });
  });
}

const resNet = (width, blocks) =>
  residual(
    { stem: [3, width], classes: 10 },
    [1, 2, 4].map((times) => [blocks, [3, times * width], [3, times * width]]),
  );

test('Conv4 and its PCN', () => {
  const parent = plain(
    32,
    [
      [64, 64],
      [128, 128],
    ],
    [256, 256, 10],
  );
  expect(countsOf(parent)[0]).toBe(2_425_930);
  const [ranks, widths] = [
    [0, 20, 40, 80, 50, 40, 30],
    [40, 50, 100, 60, 90, 180, 10],
  ];
  expect(
    countsOf(
      transformed(
        parent,
        ({ name }) => ranks[name],
        ({ name }) => widths[name],
      ),
    ),
  ).toEqual([101_810, 317_910]);
});

test('ResNets, and the PCNs of WideResNet-20', () => {
  const [narrow, wide] = [resNet(16, 3), resNet(64, 3)];
  expect([narrow, resNet(16, 18), wide].map(countsOf)).toEqual([
    [272_762, 274_362],
    [1_731_002, 1_739_322],
    [4_331_978, 4_338_378],
  ]);
  const rankOf = ({ name }) => name !== 'stem' && narrow.layers.find((layer) => layer.name === name).inputs;
  const ofConv = (layer) => layer.kind === 'conv' && rankOf(layer);
  expect(countsOf(transformed(wide, ofConv))).toEqual([1_094_154, 1_223_114]);
  expect(countsOf(transformed(wide, (layer) => !/^(1|2\.0\.[0s])/.test(layer.name) && ofConv(layer)))).toEqual([
    1_323_850, 1_443_018,
  ]);
  expect(countsOf(transformed(wide, rankOf, ({ name }) => (name[0] === '3' ? 64 : undefined)))).toEqual([
    473_802, 541_834,
  ]);
});

test('VGG-19 and its PCN', () => {
  const parent = plain(
    224,
    [[64, 64], [128, 128], ...[256, 512, 512].map((width) => Array(4).fill(width))],
    [4096, 4096, 1000],
  );
  expect(countsOf(parent)[0]).toBe(143_667_240);
  expect(countsOf(transformed(parent, ({ name }) => ({ 16: 350, 17: 400 })[name]))).toEqual([27_201_576, 37_649_960]);
});

test('WideResNet-50 and its PCN', () => {
  const stages = [3, 4, 6, 3].map((blocks, at) => [blocks, [1, 128 << at], [3, 128 << at], [1, 512 << at]]);
  const parent = residual({ stem: [7, 128], classes: 1000 }, stages);
  expect(countsOf(parent)).toEqual([98_004_072, 98_110_312]);
  expect(countsOf(transformed(parent, ({ name }) => name[0] === '4' && 512))).toEqual([62_375_016, 71_936_872]);
});
