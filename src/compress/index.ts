export { type DynamicalLowRankOptions, dynamicalLowRank } from './methods/dynamical-low-rank/index.js';
export type { ElasticCheckpoint } from './methods/elastic-budgeted-compression/checkpoint.js';
export { readElasticCheckpoint, writeElasticCheckpoint } from './methods/elastic-budgeted-compression/file.js';
export { elasticCompression } from './methods/elastic-budgeted-compression/index.js';
export type { ElasticCompressionOptions } from './methods/elastic-budgeted-compression/options.js';
export type { ElasticBudget, ElasticProfile } from './methods/elastic-budgeted-compression/profiles.js';
export { type MultiStageCompressionOptions, multiStageCompression } from './methods/multi-stage-compression/index.js';
export { type NeuronReconstructionOptions, neuronReconstruction } from './methods/neuron-reconstruction/index.js';
export {
  type PrincipalComponentNetworkOptions,
  principalComponentNetwork,
} from './methods/principal-component-networks/index.js';
export { type QuantizationAwareCpOptions, quantizationAwareCp } from './methods/quantization-aware-cp/index.js';
export { type CompressModelOptions, compressModel } from './methods/search/index.js';
export type { OnnxProgress, SearchOptions } from './methods/search/run.js';
export { type SvdTrainingOptions, svdTraining } from './methods/svd-training/index.js';
export { type TensorialNetworkOptions, tensorialNetwork } from './methods/tensorial-networks/index.js';
export { type TrainedRankPruningOptions, trainedRankPruning } from './methods/trained-rank-pruning/index.js';
export { type CompressedOnnx, type CompressOnnxOptions, compressOnnx } from './onnx/compress.js';
export type { OnnxLayerReport, RoundingReport } from './onnx/findings.js';
export type { OnnxReport } from './onnx/report.js';
export type { CalibrationReport } from './steps/distill.js';
export type { Fidelity } from './steps/fidelity.js';
export type { Compressed, Footprint, LayerReport, Report } from './steps/report.js';
export type { SelectionOptions, SkippedLayer } from './steps/selection.js';
export type { TuningOptions } from './steps/tuning.js';
