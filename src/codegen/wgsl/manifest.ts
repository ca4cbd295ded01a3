/** What a host must know to run generated WGSL, as plain data. */
import type { LookupSite } from '../../ir/lookup-error.js';
import type { Port } from '../../ir/signature.js';
import type { OpenDim, Size } from '../../ir/size.js';
import type { Phase } from '../loop-nest.js';
import type { BlockedLoop } from '../schedule/blocks.js';
import type { RunningOrder } from '../schedule/repeats.js';

/** The limits that shape a schedule, under the names that `GPUSupportedLimits` has for them. */
export interface DeviceLimits {
  readonly maxStorageBuffersPerShaderStage: number;
  readonly maxStorageBufferBindingSize: number;
  readonly maxComputeWorkgroupStorageSize: number;
  readonly maxComputeInvocationsPerWorkgroup: number;
}

/** WebGPU's defaults. Compatibility mode has half the threads, which only a tuning can ask for more than. */
export const DEFAULT_LIMITS: DeviceLimits = {
  maxStorageBuffersPerShaderStage: 8,
  maxStorageBufferBindingSize: 2 ** 27,
  maxComputeWorkgroupStorageSize: 2 ** 14,
  maxComputeInvocationsPerWorkgroup: 256,
};

/** One `GPUBuffer`, with the tensors that take turns in it. It is as large as the largest. */
export type BufferSlot = readonly Pick<Port, 'name' | 'shape' | 'dtype'>[];

/**
 * The first words of the uniform `launch`, which an i32 for each open dimension follows. `firstGroup` is the number of
 * the first workgroup, since a dispatch may be cut in pieces. The floats are passed as data so that no compiler knows them.
 */
export const LAUNCH_FIELDS = ['firstGroup: i32', 'zero: f32', 'infinity: f32', 'nan: f32'];

/** A slot by its number; the uniform `launch`; or where a failed lookup leaves its site and value. */
export type BoundResource = number | 'launch' | 'fault';

export interface Binding {
  readonly resource: BoundResource;
  readonly type: 'uniform' | 'storage' | 'read-only-storage';
}

export interface Dispatch {
  readonly phase: Phase;
  readonly entry: string;
  /** Where its code is in the file. With the prelude, that is a whole shader. */
  readonly start: number;
  readonly end: number;
  /** Those of group 0, from binding 0 on. */
  readonly bindings: readonly Binding[];
  /** There is a workgroup for each combination of blocks. They are numbered along x. */
  readonly grid: readonly BlockedLoop[];
  /** For cutting long work short: the multiply-adds of a tiled product that would take about as long. */
  readonly work: Size;
}

export interface WgslManifest {
  readonly preludeEnd: number;
  readonly dispatches: readonly Dispatch[];
  /** The order to make them in, which repeats those of a scan. */
  readonly order: RunningOrder;
  readonly slots: readonly BufferSlot[];
  readonly dims: readonly OpenDim[];
  /** The slot of each, in the program's order. */
  readonly inputs: readonly number[];
  readonly params: readonly number[];
  readonly state: readonly number[];
  readonly outputs: readonly number[];
  /** The bits of each constant, as 32-bit words. */
  readonly constants: readonly { readonly slot: number; readonly words: readonly number[] }[];
  readonly sites: readonly LookupSite[];
  /** Whether other hints might give another order, which a generated module cannot plan for itself. */
  readonly isOrderFixed?: boolean;
}
