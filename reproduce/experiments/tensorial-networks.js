import { tensorialNetwork } from 'einloom/compress';
import {
  adam,
  cosineSchedule,
  cpConvWeight,
  lowRankWeight,
  reshapedCpWeight,
  reshapedTtWeight,
  reshapedTuckerWeight,
  ttConvWeight,
  tuckerConvWeight,
} from 'einloom/nn';
import { PROTOCOL, trainedCnn } from '../compressed-cnn.js';
import { accuracyOf, NEEDS_IMAGES } from '../images.js';
import { progressBar } from '../measure.js';

export const title = 'Low-rank and reshaped layers in a small CNN';
export const needs = NEEDS_IMAGES;

const [CONV, DENSE] = [{ ratio: 10 }, { ratio: 50 }];
const SWEEPS = { maxIterations: 40 };

/** The weights of the convolutions and of the dense layer. Without reshaping, a matrix has only the SVD. */
const VARIANTS = [
  ['SVD', lowRankWeight(CONV), lowRankWeight(DENSE)],
  ['CP', cpConvWeight({ ...CONV, ...SWEEPS }), lowRankWeight(DENSE)],
  ['Tucker', tuckerConvWeight({ ...CONV, ...SWEEPS }), lowRankWeight(DENSE)],
  ['TT', ttConvWeight(CONV), lowRankWeight(DENSE)],
  ['mCP', reshapedCpWeight({ ...CONV, ...SWEEPS }), reshapedCpWeight({ ...DENSE, ...SWEEPS })],
  ['mTK', reshapedTuckerWeight({ ...CONV, ...SWEEPS }), reshapedTuckerWeight({ ...DENSE, ...SWEEPS })],
  ['mTT', reshapedTtWeight(CONV), reshapedTtWeight(DENSE)],
];

/** Both ways of learning without labels, with as many steps in all: one epoch for each of three layers, or three for all. */
async function learnt({ dense, tuning: { x }, test }, weight, seed) {
  const accuracyBy = async (learning, epochs) => {
    const optimizer = adam({ learningRate: cosineSchedule(0.01, { steps: epochs * Math.ceil(x.shape[0] / 64) }) });
    const options = { weight, keep: ['conv1', 'classes'], learning, epochs, optimizer, seed };
    const { model } = await tensorialNetwork(dense, { x }, { ...options, onProgress: progressBar(learning) });
    return accuracyOf(model, test);
  };
  return { sequential: await accuracyBy('sequential', 1), 'end to end': await accuracyBy('endToEnd', 3) };
}

export async function run(context) {
  const trained = await trainedCnn(context, { hidden: 128 });
  const { dense, compress, rowOf } = trained;
  const rows = [await rowOf('dense', dense)];
  for (const [name, conv, hidden] of context.quick ? VARIANTS.slice(-1) : VARIANTS) {
    const row = await rowOf(name, await compress({ conv2: conv, conv3: conv, hidden }));
    rows.push({ ...row, ...(await learnt(trained, { conv, dense: hidden }, context.seed)) });
  }
  const sizes = `Two convolutions are at least ${CONV.ratio} times smaller, and the hidden dense layer ${DENSE.ratio} times.`;
  return {
    rows,
    notes: [
      PROTOCOL,
      'The last two columns start from the same projections, and learn from those images without their labels.',
      sizes,
      "mTK's core grows with the sixth power of the rank, so it uses less of its budget.",
    ],
  };
}
