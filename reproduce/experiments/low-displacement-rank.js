import { avgPool, randomNormal, relu, reshape, slice } from 'einloom';
import {
  createModel,
  DivergedError,
  denseWeight,
  hankelLikeWeight,
  lowRankWeight,
  sgd,
  subdiagonalDisplacementWeight,
  toeplitzLikeWeight,
  tridiagonalDisplacementWeight,
  vandermondeLikeWeight,
} from 'einloom/nn';
import { accuracyOf, IMAGE_INPUTS, loadImages, NEEDS_IMAGES, trainClassifier } from '../images.js';
import { latencyOf } from '../measure.js';

export const title = 'One square hidden layer of low displacement rank';
export const needs = NEEDS_IMAGES;

const EXAMPLES = 25000;
const WIDE = 4096;

/** All but the first have 8 parameters for each unit. */
const WEIGHTS = {
  dense: denseWeight(),
  'LDR-TD, rank 1': tridiagonalDisplacementWeight({ rank: 1 }),
  'LDR-SD, rank 3': subdiagonalDisplacementWeight({ rank: 3 }),
  'Toeplitz-like, rank 4': toeplitzLikeWeight({ rank: 4 }),
  'Hankel-like, rank 4': hankelLikeWeight({ rank: 4 }),
  'Vandermonde-like, rank 4': vandermondeLikeWeight({ rank: 4 }),
  'low-rank, rank 4': lowRankWeight({ rank: 4 }),
};

function network(weight, { quick, seed }) {
  const layers = ({ x }, net) => {
    const [pixels, n] = quick ? [avgPool(x, 7), 16] : [x, 784];
    const hidden = net.dense('hidden', reshape(pixels, [x.shape[0], n]), { outputs: n, weight, bias: false });
    return { logits: net.dense('classes', relu(hidden), { outputs: 10 }) };
  };
  return createModel(layers, { inputs: IMAGE_INPUTS, seed });
}

/** Learned operators are raised to high powers, so divergence is a result to report. */
async function trained(name, model, data, seed) {
  const optimizer = sgd({ learningRate: 0.002, momentum: 0.9 });
  try {
    return await trainClassifier(name, model, data, { optimizer, batchSize: 50, seed });
  } catch (error) {
    if (!(error instanceof DivergedError)) throw error;
  }
}

async function wideLayerNote() {
  const times = [];
  for (const weight of [denseWeight(), subdiagonalDisplacementWeight({ rank: 1 }), toeplitzLikeWeight({ rank: 1 })]) {
    const layer = ({ x }, net) => ({ y: net.dense('layer', x, { outputs: WIDE, weight, bias: false }) });
    const model = createModel(layer, { inputs: { x: [1, WIDE] } });
    times.push(await latencyOf(model, { x: randomNormal([1, WIDE]) }, { rebuildWeights: false }));
  }
  return `One layer of ${WIDE} at rank 1 and batch 1: dense ${times[0]} ms, LDR-SD ${times[1]} ms, Toeplitz-like ${times[2]} ms.`;
}

export async function run(context) {
  const { train, test } = loadImages(context);
  const subset = { x: slice(train.x, { stop: EXAMPLES }), labels: slice(train.labels, { stop: EXAMPLES }) };
  const rows = [];
  for (const [name, weight] of Object.entries(WEIGHTS)) {
    const fresh = network(weight, context);
    const model = await trained(name, fresh, subset, context.seed);
    rows.push({
      model: name,
      accuracy: model ? await accuracyOf(model, test) : 'diverged',
      parameters: fresh.count().parameters,
      'ms, batch 1': await latencyOf(model ?? fresh, test, { rebuildWeights: false }),
    });
  }
  const notes = [
    `One pass over the first ${subset.labels.shape[0]} training images, where the paper makes 50 passes.`,
    "SGD with momentum 0.9, batches of 50 and a rate of 0.002, the paper's largest, for every model.",
    'Latency is with `rebuildWeights: false`.',
  ];
  return { rows, notes: context.quick ? notes : [...notes, await wideLayerNote()] };
}
