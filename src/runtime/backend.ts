/** What a kernel needs of a back end. An *executable* is one program, compiled and ready to run there. */
import type { StoredTensor, TensorData } from '../base/tensor.js';
import type { Planner } from '../codegen/order/order.js';
import type { Program } from '../ir/program.js';

export type Data = TensorData | StoredTensor['data'];

/** The value of each open dimension. */
export type Dims = ReadonlyMap<string, number>;

/** How many threads a kernel uses, and why, if that is fewer than were asked for. */
export interface ThreadUse {
  readonly count: number;
  readonly reason?: string;
}

/** What every back end offers for a program. All that it is given has been checked, and is in the program's order. */
export interface Executable {
  readonly threads?: ThreadUse;
  /** Takes a copy of every param, and does the work that depends on nothing else. */
  bind(params: readonly Data[]): void;
  writeState(name: string, data: TensorData): void;
  readState(name: string): TensorData | Promise<TensorData>;
  dispose(): void;
}

/** A back end that computes on the calling thread. */
export interface HostExecutable extends Executable {
  /** Gives the data of each output: the array in `out` where there is one, or else a new one. */
  run(inputs: readonly Data[], dims: Dims, out?: readonly (TensorData | undefined)[]): TensorData[];
}

/** The WASM and native back ends, whose kernels can be planned again for other sizes. */
export interface CpuExecutable extends HostExecutable {
  /** The memory that it holds between runs. */
  readonly residentBytes: number;
  /** Whether a run at these sizes is within the target's limits on memory. */
  fits(dims: Dims): boolean;
  /** Overwrites the state with that of another of the same back end and program. */
  takeState(from: CpuExecutable): void;
}

/** The module `#native`. */
export interface NativeBackend {
  /** Throws if the back end cannot run here, as when there is no compiler. */
  load(): void;
  start(program: Program, planner: Planner, threads: number): Promise<CpuExecutable>;
  /** Blocks while the compiler runs. */
  startNow(program: Program, planner: Planner, threads: number): CpuExecutable;
  /** Whether a program is large enough to be worth a run of the C compiler. */
  repaysCompiling(program: Program, planner: Planner): boolean;
  /** Until `work` is over, or the promise that it gives has settled, `threadsInScope` gives `threads` to all that it calls. */
  within<T>(threads: number, work: () => T): T;
  /** Undoes `within` for a part of the work. */
  outside<T>(work: () => T): T;
  threadsInScope(): number | undefined;
}
