export { type DynamicalLowRankOptions, dynamicalLowRank } from './dynamical-low-rank.js';
export * from './elastic-budgeted-compression.js';
export {
  type MultiStageCompressed,
  type MultiStageCompressionOptions,
  multiStageCompression,
} from './multi-stage-compression.js';
export { type NeuronReconstructionOptions, neuronReconstruction } from './neuron-reconstruction.js';
export { type CompressedOnnx, type CompressOnnxOptions, compressOnnx, type OnnxProgress } from './onnx/compress.js';
export type { CalibrationReport, Fidelity, OnnxLayerReport, OnnxReport } from './onnx/report.js';
export {
  type PrincipalComponentCompressed,
  type PrincipalComponentOptions,
  principalComponentNetwork,
} from './principal-component-networks.js';
export {
  type QuantizationAwareCpCompressed,
  type QuantizationAwareCpOptions,
  quantizationAwareCp,
} from './quantization-aware-cp.js';
export type { Compressed, Footprint, LayerReport, Report } from './report.js';
export type { SelectionOptions, SkippedLayer } from './selection.js';
export { type SvdTrainingOptions, svdTraining } from './svd-training.js';
export { type TensorialNetworkOptions, tensorialNetwork } from './tensorial-networks.js';
export { type TrainedRankPruningOptions, trainedRankPruning } from './trained-rank-pruning.js';
export type { TuningOptions } from './tuning.js';
