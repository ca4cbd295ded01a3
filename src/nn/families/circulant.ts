/**
 * The structured layers and binary embeddings of Liao's thesis, "Structured Deep Neural Network with Low Complexity".
 */
export {
  type BinaryCodes,
  type BinaryEmbeddingOptions,
  binaryCosines,
  binaryEmbeddingWeight,
  type IsotropicOptions,
  isotropicCodes,
  isotropyOf,
} from './circulant/binary.js';
export { type FixedDisplacementOptions, fixedDisplacementWeight } from './circulant/fixed-displacement.js';
export { type PermutedDiagonalOptions, permutedDiagonalWeight } from './circulant/permuted-diagonal.js';
export { type BlockCirculantOptions, blockCirculantWeight, blockToeplitzWeight } from './circulant/spectral.js';
