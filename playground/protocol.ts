/** What the page and its workers say to each other. */
import type { MachineName } from '../src/codegen/cpu/machine.js';
import type { KernelReport } from '../src/codegen/explain/explain.js';
import type { OrderReport } from '../src/codegen/explain/order-report.js';
import type { Mistake } from '../src/ir/notation/mistake.js';
import type { ModuleOptions } from '../src/runtime/standalone/build.js';
import type { Comparison } from '../src/testing/compare.js';

/** What the user has chosen, all of which is kept in the page's address. */
export interface Settings extends Required<Pick<ModuleOptions, 'target' | 'objective' | 'relaxedSimd'>> {
  /** A spec, or an einsum with its shapes. */
  readonly text: string;
  /** The name of the module's files, without their extensions. */
  readonly name: string;
  /** The processor that the C is for. */
  readonly machine: MachineName;
}

export interface OrderTree extends OrderReport {
  /** For each of `tensors`, whether it is known once the params are bound. */
  readonly isBound: readonly boolean[];
}

export interface PlanSummary {
  readonly trees: readonly OrderTree[];
  readonly kernels: readonly KernelReport[];
  readonly multiplyAdds: number;
  readonly peakBytes: number;
}

/** Tensors of a run, as `format` writes them. */
export interface Values {
  /** The outputs, and the state after the run. */
  readonly outputs: readonly { readonly name: string; readonly text: string }[];
  /** The inputs, the params, and the state before the run. */
  readonly inputs: Values['outputs'];
  /** How many tensors are in neither list, to keep the page quick. */
  readonly omitted: number;
}

interface ModuleFile {
  readonly name: string;
  readonly bytes: Uint8Array<ArrayBuffer>;
  readonly gzipped: number;
}

export interface BuiltModule {
  /** The spec from which `einloom compile` writes these files. */
  readonly spec: string;
  readonly script: ModuleFile;
  readonly declarations: ModuleFile;
  readonly code: ModuleFile;
}

/** An einsum of the benchmark. `constant` lists the operands that are bound once. */
export interface Workload {
  readonly name: string;
  readonly expr: string;
  readonly shapes: readonly number[][];
  readonly constant: readonly number[];
  readonly flops: number;
}

export interface BenchmarkRequest {
  readonly kind: 'benchmark';
  readonly workloads: readonly Workload[];
  readonly arithmetic: 'f32' | 'f16';
}

export interface Measurement {
  readonly onDeviceMs: number;
  readonly withCopiesMs: number;
  /** Against WebAssembly, relative to the largest result. */
  readonly error: number;
  readonly isRight: boolean;
}

export type WorkerRequest =
  | BenchmarkRequest
  | { readonly kind: 'analyse'; readonly settings: Settings; readonly width: number }
  | { readonly kind: 'run'; readonly module: BuiltModule; readonly peakBytes: number };

/** A job sends these as it gets to them, and ends with `done` or `failed`. */
export type WorkerReport =
  | { readonly kind: 'diagram'; readonly svg: string }
  | { readonly kind: 'plan'; readonly plan: PlanSummary }
  | { readonly kind: 'naive'; readonly plan: PlanSummary | undefined }
  | { readonly kind: 'values'; readonly values: Values }
  | { readonly kind: 'no-values'; readonly reason: string }
  | { readonly kind: 'module'; readonly module: BuiltModule }
  | { readonly kind: 'wgsl'; readonly code: string }
  | { readonly kind: 'c'; readonly code: string; readonly header?: string }
  | { readonly kind: 'timed'; readonly milliseconds: number; readonly runs: number; readonly adapter?: string }
  | { readonly kind: 'checked'; readonly comparison: Comparison; readonly allFinite: boolean }
  | { readonly kind: 'adapter'; readonly description: string }
  | { readonly kind: 'measured'; readonly name: string; readonly measurement: Measurement }
  | { readonly kind: 'unmeasured'; readonly name: string; readonly message: string }
  | { readonly kind: 'failed'; readonly message: string; readonly mistake?: Mistake }
  | { readonly kind: 'done' };

export type Send = (report: WorkerReport) => void;
