import { blockToeplitzWeight, lowRankWeight, permutedDiagonalWeight } from 'einloom/nn';
import { compareWeights } from '../recurrent.js';

export const title = 'An LSTM whose gate matrices are all block-Toeplitz or permuted-diagonal';
export { NEEDS_TOKENS as needs } from '../llama.js';

const CASES = {
  dense: {},
  'Toeplitz 32': { weight: blockToeplitzWeight({ blockSize: 32 }) },
  'Toeplitz 128': { weight: blockToeplitzWeight({ blockSize: 128 }) },
  'permuted diagonal 8': { weight: permutedDiagonalWeight({ blockSize: 8 }) },
  'low-rank, rank 6': { weight: lowRankWeight({ rank: 6 }) },
};

export const run = (context) => compareWeights(CASES, ['lstm.input', 'lstm.recurrent'], context);
