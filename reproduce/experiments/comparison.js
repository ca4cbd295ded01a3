import { slice } from 'einloom';
import * as compress from 'einloom/compress';
import { adam, cosineSchedule, crossEntropy, fit, reshapedTtWeight } from 'einloom/nn';
import { trainedCnn } from '../compressed-cnn.js';
import { accuracyOf, NEEDS_IMAGES } from '../images.js';
import { latenciesOf, progressBar } from '../measure.js';

export const title = 'All the compression methods on one network';
export const needs = NEEDS_IMAGES;

const RATIOS = [4, 12, 24];
const [EPOCHS, BATCH, CALIBRATION] = [3, 64, 2048];

const loss = ({ logits, labels }) => crossEntropy(logits, labels);

/** For the methods that take no size for the whole model: the settings that come near each ratio. */
const LAYER_RATIOS = { 4: 4.2, 12: 13.5, 24: 31 };
const GRIDS = { 4: { layerRatio: 1, bits: 8 }, 12: { layerRatio: 1.6, bits: 4 }, 24: { layerRatio: 3.5, bits: 4 } };
const widths = (rank, outputs) => ({
  rank: { conv2: rank[0], conv3: rank[1], hidden: rank[2], classes: rank[3] },
  outputWidths: { conv1: outputs[0], conv2: outputs[1], conv3: outputs[2], hidden: outputs[3] },
});
const WIDTHS = {
  4: widths([6, 20, 52, 20], [12, 40, 32, 80]),
  12: widths([6, 14, 30, 12], [12, 24, 16, 48]),
  24: widths([5, 10, 20, 10], [10, 16, 11, 32]),
};

/** Each method's name, the data that it needs, and its call. Those that train make `EPOCHS` passes over the data in all. */
function methodsFor(dense, data) {
  const stretch = (epochs, rate = 0.003) => {
    const steps = epochs * Math.ceil(data.labels.shape[0] / BATCH);
    return { epochs, optimizer: adam({ learningRate: cosineSchedule(rate, { steps }) }) };
  };
  const few = { x: slice(data.x, { stop: CALIBRATION }) };
  const call = (method, given, optionsFor) => (ratio, common) =>
    method(dense, given, { ...optionsFor(ratio), ...common });
  let checkpoint;
  return {
    stretch,
    methods: [
      [
        'tensorial network',
        'inputs',
        call(compress.tensorialNetwork, { x: data.x }, (ratio) => ({
          weight: reshapedTtWeight({ ratio: LAYER_RATIOS[ratio] }),
          keep: ['conv1', 'classes'],
          learning: 'endToEnd',
          ...stretch(EPOCHS),
        })),
      ],
      [
        'multi-stage',
        'labels',
        call(compress.multiStageCompression, data, (ratio) => ({ ratio, loss, rounds: EPOCHS, ...stretch(1) })),
      ],
      [
        'quantization-aware CP',
        'none',
        call(compress.quantizationAwareCp, undefined, (ratio) => ({ ...GRIDS[ratio], maxIterations: 20 })),
      ],
      [
        'trained rank pruning',
        'labels',
        call(compress.trainedRankPruning, data, (ratio) => ({ ratio, loss, ...stretch(EPOCHS) })),
      ],
      [
        'SVD training',
        'labels',
        call(compress.svdTraining, data, (ratio) => ({ ratio, loss, epochs: EPOCHS - 1, tuningEpochs: 1 })),
      ],
      [
        'neuron reconstruction',
        'inputs',
        call(compress.neuronReconstruction, few, (ratio) => ({ ratio, chaining: 'topDown' })),
      ],
      [
        'principal components',
        'labels',
        call(compress.principalComponentNetwork, data, (ratio) => ({
          ...WIDTHS[ratio],
          samples: 1000,
          loss,
          ...stretch(EPOCHS, 0.005),
        })),
      ],
      [
        'dynamical low-rank',
        'labels',
        call(compress.dynamicalLowRank, data, (ratio) => ({ ratio, loss, epochs: EPOCHS })),
      ],
      [
        'elastic',
        'labels',
        async (ratio, common) => {
          checkpoint ??= (await compress.elasticCompression(dense, data, { loss, epochs: EPOCHS, ...common }))
            .checkpoint;
          return checkpoint.select({ ratio });
        },
      ],
    ],
  };
}

export async function run(context) {
  const { quick, seed } = context;
  const { dense, tuning, test } = await trainedCnn(context, { hidden: 128 });
  const { methods, stretch } = methodsFor(dense, tuning);
  const tuned = await fit(dense.with({}), tuning, { loss, seed, ...stretch(EPOCHS) });
  const results = [
    ['dense', '-', dense],
    ['dense, tuned', 'labels', tuned.model],
  ];
  for (const [name, data, method] of quick ? methods.slice(0, 2) : methods)
    for (const ratio of quick ? RATIOS.slice(-1) : RATIOS)
      results.push([name, data, (await method(ratio, { seed, onProgress: progressBar(`${name}, ${ratio}x`) })).model]);
  const models = results.map(([, , model]) => model);
  const [single, batched] = [await latenciesOf(models, test), await latenciesOf(models, test, { batchSize: BATCH })];
  const rows = [];
  for (const [at, [method, data, model]] of results.entries()) {
    const { parameters, frozen, bytes, multiplyAdds } = model.count();
    rows.push({
      method,
      data,
      accuracy: await accuracyOf(model, test),
      parameters: parameters + frozen,
      bytes,
      'multiply-adds': multiplyAdds,
      'ms, batch 1': single[at],
      [`ms, batch ${BATCH}`]: batched[at],
    });
  }
  return rows;
}
