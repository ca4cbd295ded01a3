export type { Data, ReadonlyData } from './batches.js';
export { createModel, restructure } from './create.js';
export * from './families/adapters.js';
export * from './families/circulant.js';
export * from './families/cross-layer-tucker.js';
export * from './families/displacement.js';
export * from './families/fastfood.js';
export * from './families/kronecker-pooling.js';
export * from './families/sparse-tt.js';
export * from './families/tensorial.js';
export * from './families/tt-convolution.js';
export { DivergedError, type FitOptions, type FitProgress, type FitResult, fit } from './fit.js';
export type { InferenceOptions } from './inference.js';
export type { Layer, LayerKind, WeightInfo } from './layer.js';
export type { AttentionOptions } from './layers/attention.js';
export type { ConvLayerOptions, DenseOptions, EmbeddingOptions, WeightOptions } from './layers/linear.js';
export type { BatchNormOptions, LayerNormOptions } from './layers/norms.js';
export type { LstmOptions, LstmState, SequenceOptions, SequenceResult } from './layers/recurrent.js';
export { accuracy, crossEntropy, distillation, squaredError } from './losses.js';
export type { Counts, Model, TargetOptions, TrainingState } from './model.js';
export type { Net } from './net.js';
export {
  type AdamOptions,
  adam,
  adamW,
  cosineSchedule,
  type Optimizer,
  type Schedule,
  type SgdOptions,
  sgd,
  stepSchedule,
  type Update,
} from './optimizers.js';
export { predict } from './predict.js';
export type { Parameter, Scope } from './scope.js';
export type { Scores, TrainingHistory } from './scores.js';
export type { Loss } from './step.js';
export { denseWeight, type ProjectOptions, type Structure, type Weight } from './structure.js';
