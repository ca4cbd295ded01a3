/**
 * What a host must know to run a generated module, as plain data. The module imports `env.memory`, and exports
 * `bind(resident, arena)` and `run(resident, arena, ...dims)`, which take the addresses of its two regions. A module
 * for threads has instead of `run` a `step0`, `step1`, ..., each taking `(resident, arena, task, thread, ...dims)`.
 */
import type { LookupSite } from '../../ir/lookup-error.js';
import type { Port } from '../../ir/signature.js';
import type { OpenDim, Size } from '../../ir/size.js';
import type { Placement } from '../schedule/arena.js';
import type { BlockedLoop } from '../schedule/blocks.js';
import type { RunningOrder } from '../schedule/repeats.js';

/** A partial vector is loaded whole, so this much must be readable beyond the last buffer. */
export const OVERREAD_BYTES = 64;

/** One page short of 4 GiB, which some engines' typed arrays cannot span. */
export const MAX_PAGES = 65535;

/** The flags of the imported memory's limits. A module is written unshared, and one byte makes it shared. */
export const UNSHARED = 1;
export const SHARED = 3;

/** A buffer that the host fills or reads. */
export interface Slot extends Placement, Pick<Port, 'name' | 'dtype'> {
  readonly length: Size;
}

/** An input or an output by its number, and the elements in each of its slabs. */
export interface SlabbedSlot {
  readonly at: number;
  readonly slabLength: Size;
}

/** Its tasks may run in any order and at once. There is one for each combination of blocks of the loops. */
export interface Step {
  readonly loops: readonly BlockedLoop[];
  /** The inputs that no earlier step reads, and the outputs, that fall into one slab for each block of the first loop. */
  readonly inputs: readonly SlabbedSlot[];
  readonly outputs: readonly SlabbedSlot[];
}

export interface MemoryNeeds {
  readonly residentBytes: number;
  readonly bindBytes: number;
  readonly runBytes: Size;
  /** The buffers to blame when memory runs out: the largest for each way of growing with the open dimensions. */
  readonly largest: readonly Port[];
  /** Whether other hints might give another order, which a generated module cannot plan for itself. */
  readonly isOrderFixed?: boolean;
}

export interface WasmManifest extends MemoryNeeds {
  readonly dims: readonly OpenDim[];
  readonly inputs: readonly Slot[];
  /** A param that nothing reads has no slot. */
  readonly params: readonly (Slot | null)[];
  readonly state: readonly Slot[];
  readonly outputs: readonly Slot[];
  /** By the number, from 1, that a failed lookup leaves in the export `fault`. */
  readonly sites: readonly LookupSite[];
  /** The most threads that it has room for. */
  readonly threads: number;
  readonly steps?: readonly Step[];
  /** With `steps`: the order to run them in. */
  readonly order?: RunningOrder;
}
