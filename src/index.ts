export type { ComplexType, DType, FloatType, StoredType } from './base/dtype.js';
export { EinloomError, type ErrorCode, type SourcePosition } from './base/errors.js';
export type { DimsTensor, Pixels, TensorLike } from './base/foreign.js';
export type { Progress, ProgressOptions } from './base/progress.js';
export type {
  ComplexTensor,
  ReadonlyStoredTensor,
  ReadonlyTensor,
  StoredTensor,
  Tensor,
  TensorData,
  TensorOf,
} from './base/tensor.js';
export type { Tile, Tuning } from './codegen/wgsl/tiles.js';
export type { Semiring } from './ir/node.js';
export type { Expression } from './ir/notation/einsum.js';
export type { Monomial, OpenDim, Size, SizeDerivation } from './ir/size.js';
export { type Assignment, type AssignmentOptions, bestAssignment } from './ops/assignment.js';
export { type EinsumOptions, einsum } from './ops/einsum.js';
export type { TensorOptions } from './ops/elements.js';
export { type FormatOptions, format } from './ops/format.js';
export { type Plan, type PlanOptions, plan, type RescaledPlan } from './ops/plan.js';
export {
  type NormalOptions,
  type RandomOptions,
  randomNormal,
  randomUniform,
  type UniformOptions,
} from './ops/random.js';
export { toStored } from './ops/stored.js';
export {
  arange,
  eye,
  full,
  type IntegerArray,
  type NaturalDType,
  type NestedArray,
  ones,
  type TensorValues,
  tensor,
  toArray,
  zeros,
} from './ops/tensor.js';
export type { LeafOf, Tree, TreeLike } from './ops/trees.js';
export * from './ops/vocabulary.js';
export type { Objective } from './plan/network.js';
export type { ContractionPath } from './plan/path.js';
export type { ThreadUse } from './runtime/backend.js';
export { type Backend, type CompileOptions, compile, type KernelFunction } from './runtime/compile.js';
export type { BackendOptions } from './runtime/eager.js';
export type { Kernel, Releasable, RunOptions } from './runtime/kernel.js';
export type { RescaledTensor } from './runtime/rescale.js';
export type { ContractionJob } from './runtime/slices/contraction.js';
export type { SavedPlan } from './runtime/slices/saved.js';
export type { Composite, Factor } from './runtime/trace/composite.js';
export type { FactorsOf, Result, Value } from './runtime/trace/lift.js';
export type {
  ComplexOf,
  Contracted,
  DTypeOf,
  DTypeOfData,
  Preserved,
  Promoted,
  PromotedApart,
  RealOf,
  ResultTensor,
  WiderDType,
  WidestDType,
} from './runtime/trace/result-types.js';
export type { InputType } from './runtime/trace/trace.js';
export { type DimOptions, dim, type Traced } from './runtime/trace/traced.js';
export { type AutotuneOptions, autotune } from './runtime/webgpu/autotune.js';
export type { GpuKernel, GpuTensor, ReadonlyGpuTensor } from './runtime/webgpu/kernel.js';
