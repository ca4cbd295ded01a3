import {
  cpConvWeight,
  lowRankWeight,
  reshapedCpWeight,
  reshapedTtWeight,
  reshapedTuckerWeight,
  ttConvWeight,
  tuckerConvWeight,
} from 'einloom/nn';
import { PROTOCOL, trainedCnn } from '../compressed-cnn.js';
import { NEEDS_IMAGES } from '../images.js';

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

export async function run(context) {
  const { dense, compress, rowOf } = await trainedCnn(context, { hidden: 128 });
  const rows = [await rowOf('dense', dense)];
  for (const [name, conv, hidden] of context.quick ? [VARIANTS[0], VARIANTS.at(-1)] : VARIANTS)
    rows.push(await rowOf(name, await compress({ conv2: conv, conv3: conv, hidden })));
  const sizes = `Two convolutions are at least ${CONV.ratio} times smaller, and the hidden dense layer ${DENSE.ratio} times.`;
  return {
    rows,
    notes: [PROTOCOL, sizes, "mTK's core grows with the sixth power of the rank, so it uses less of its budget."],
  };
}
