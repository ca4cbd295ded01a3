export type { DType, StoredType } from './base/dtype.js';
export { EinloomError, type ErrorCode } from './base/errors.js';
export type { Pixels, TensorLike } from './base/foreign.js';
export type { Progress, ProgressOptions } from './base/progress.js';
export type {
  ComplexTensor,
  ReadonlyStoredTensor,
  ReadonlyTensor,
  StoredTensor,
  Tensor,
  TensorOf,
} from './base/tensor.js';
export type { Tuning } from './codegen/wgsl/tiles.js';
export type { Semiring } from './ir/node.js';
export type { Expression } from './ir/notation/einsum.js';
export type { Size } from './ir/size.js';
export { type Assignment, type AssignmentOptions, bestAssignment } from './ops/assignment.js';
export { type EinsumOptions, einsum } from './ops/einsum.js';
export { format } from './ops/format.js';
export { type Plan, type PlanOptions, plan, type RescaledPlan } from './ops/plan.js';
export { randomNormal, randomUniform } from './ops/random.js';
export { toStored } from './ops/stored.js';
export { arange, eye, full, type NestedArray, ones, tensor, toArray, zeros } from './ops/tensor.js';
export * from './ops/vocabulary.js';
export type { Objective } from './plan/network.js';
export { type Backend, type CompileOptions, compile } from './runtime/compile.js';
export type { BackendOptions } from './runtime/eager.js';
export type { Kernel, RunOptions } from './runtime/kernel.js';
export type { RescaledTensor } from './runtime/rescale.js';
export type { SavedPlan } from './runtime/slices/saved.js';
export type { Result, Value } from './runtime/trace/lift.js';
export type { InputType } from './runtime/trace/trace.js';
export { type DimOptions, dim, type Traced } from './runtime/trace/traced.js';
export { type AutotuneOptions, autotune } from './runtime/webgpu/autotune.js';
export type { GpuKernel, GpuTensor } from './runtime/webgpu/kernel.js';
