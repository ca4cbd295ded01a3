export { type CpOptions, cp } from './cp.js';
export { type CpComponents, type CpLike, cpComponents, cpMatch } from './cp-components.js';
export { entriesAt } from './entries.js';
export { evbmf } from './evbmf.js';
export { Factorized, type Format } from './factorized.js';
export { type FitNetworkOptions, fitNetwork } from './fit-network.js';
export { kroneckerSum } from './kronecker-sum.js';
export { type LowRankOptions, lowRank } from './low-rank.js';
export type { ConstraintOptions, DecomposeOptions } from './options.js';
export { type PackedTensors, packFactorized, unpackFactorized } from './pack.js';
export type { Positions } from './positions.js';
export { type QuantizeOptions, quantize } from './quantize.js';
export { type AxisSplit, type SplitOptions, splitSize } from './split.js';
export type { Decomposable, DecomposeInput, KnownEntries } from './target.js';
export { tensorRing } from './tensor-ring.js';
export type { TrainLike } from './train.js';
export {
  type MaybeRescaled,
  type RescaleOptions,
  ttAdd,
  ttApply,
  ttDot,
  ttMul,
  ttNorm,
  ttScale,
} from './train-algebra.js';
export { tt } from './tt.js';
export { type CrossOptions, ttCross } from './tt-cross.js';
export { ttMatrix } from './tt-matrix.js';
export { ttRound } from './tt-round.js';
export { type TuckerOptions, tucker } from './tucker.js';
