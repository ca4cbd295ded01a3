import { denseWeight, lowRankWeight, subdiagonalDisplacementWeight, toeplitzLikeWeight } from 'einloom/nn';
import { compareWeights } from '../recurrent.js';

export const title = 'An LSTM whose four input matrices have low displacement rank';
export { NEEDS_TOKENS as needs } from '../llama.js';

const forInput = (weight) => ({ weight, recurrentWeight: denseWeight() });

const CASES = {
  dense: {},
  'LDR-SD, rank 2': forInput(subdiagonalDisplacementWeight({ rank: 2 })),
  'Toeplitz-like, rank 3': forInput(toeplitzLikeWeight({ rank: 3 })),
  'low-rank, rank 5': forInput(lowRankWeight({ rank: 5 })),
};

export const run = (context) => compareWeights(CASES, ['lstm.input'], context);
