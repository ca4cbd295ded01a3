export type { SearchMethod } from '../decompose/regrouping/form.js';
export type { Bits } from '../decompose/rounding.js';
export type { FamilyName } from '../nn/families/sized.js';
export type { PassOptions } from '../nn/statistics.js';
export { type DynamicalLowRankOptions, dynamicalLowRank } from './methods/dynamical-low-rank/index.js';
export type {
  ElasticCheckpoint,
  ElasticSelection,
  ElasticStrategyOptions,
} from './methods/elastic-budgeted-compression/checkpoint.js';
export { readElasticCheckpoint, writeElasticCheckpoint } from './methods/elastic-budgeted-compression/file.js';
export { type ElasticCompressionResult, elasticCompression } from './methods/elastic-budgeted-compression/index.js';
export type { LatencyModel, TimingOptions } from './methods/elastic-budgeted-compression/latency.js';
export type { ElasticCompressionOptions, ElasticPenalties } from './methods/elastic-budgeted-compression/options.js';
export type {
  ElasticBudget,
  ElasticProfile,
  ElasticResource,
} from './methods/elastic-budgeted-compression/profiles.js';
export type { ElasticStrategy } from './methods/elastic-budgeted-compression/strategies.js';
export {
  type MultiStageCompressionOptions,
  type MultiStageCompressionResult,
  multiStageCompression,
} from './methods/multi-stage-compression/index.js';
export type { RankScheduleOptions } from './methods/multi-stage-compression/schedule.js';
export type { RoundTuningOptions } from './methods/multi-stage-compression/tuner.js';
export { type NeuronReconstructionOptions, neuronReconstruction } from './methods/neuron-reconstruction/index.js';
export type { LassoOptions } from './methods/neuron-reconstruction/lasso.js';
export {
  type PrincipalComponentNetworkOptions,
  type PrincipalComponentNetworkResult,
  principalComponentNetwork,
} from './methods/principal-component-networks/index.js';
export type { QuantizedFitOptions } from './methods/quantization-aware-cp/fitting.js';
export {
  type QuantizationAwareCpOptions,
  type QuantizationAwareCpResult,
  quantizationAwareCp,
} from './methods/quantization-aware-cp/index.js';
export { type CompressModelOptions, compressModel } from './methods/search/index.js';
export type { OnnxProgress, SearchOptions } from './methods/search/run.js';
export { type SvdTrainingOptions, svdTraining } from './methods/svd-training/index.js';
export {
  type TensorialNetworkOptions,
  tensorialNetwork,
  type WeightFamily,
} from './methods/tensorial-networks/index.js';
export { type TrainedRankPruningOptions, trainedRankPruning } from './methods/trained-rank-pruning/index.js';
export { type CompressedOnnx, type CompressOnnxOptions, compressOnnx } from './onnx/compress.js';
export type { OnnxLayerReport, RoundingReport } from './onnx/findings.js';
export type { OnnxMethod, PublishedName } from './onnx/methods.js';
export type { OnnxReport } from './onnx/report.js';
export type { CalibrationReport } from './steps/distill.js';
export type { Fidelity } from './steps/fidelity.js';
export type { LowRankScheme } from './steps/matrix-view.js';
export type { Compressed, Footprint, LayerReport, Report } from './steps/report.js';
export type { SelectionOptions, SkippedLayer } from './steps/selection.js';
export type { TrainedRankOptions, TrainedRankResult } from './steps/trained-ranks.js';
export type { TuningOptions } from './steps/tuning.js';
