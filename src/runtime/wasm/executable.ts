/** Runs a generated module: copies the inputs into the heap, makes one call, and copies the outputs out. */

import { BYTES, type DType } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import { elementCount, type TensorData } from '../../base/tensor.js';
import { formatBytes } from '../../base/units.js';
import { blockCount } from '../../codegen/schedule/blocks.js';
import { forEachInOrder } from '../../codegen/schedule/repeats.js';
import type { MemoryNeeds, SlabbedSlot, Slot, WasmManifest } from '../../codegen/wasm/manifest.js';
import { lookupError } from '../../ir/lookup-error.js';
import type { Port } from '../../ir/signature.js';
import { evaluate, valueOfDim } from '../../ir/size.js';
import type { CpuExecutable, Data, Dims, ThreadUse } from '../backend.js';
import { shapeAt } from '../checks.js';
import type { Governor } from '../governor.js';
import { adviceFor, describeBuffer } from '../too-large.js';
import { copyIn, copyOut, uninitialized } from './copies.js';
import { type Allocation, type Heap, heapFor, MAX_HEAP_BYTES } from './heap.js';
import { synchronously } from './module.js';
import { Overlap, type Transfer } from './overlap.js';

type ExportedFunction = (...args: number[]) => void;

type Exports = Record<'bind' | 'run' | `step${number}`, ExportedFunction> & {
  fault?: WebAssembly.Global<'i32'>;
  faultValue?: WebAssembly.Global<'i32'>;
};

/** The threads that run a module's steps, this one among them. */
export interface Team {
  /** Says that work is coming, so that sleeping threads wake while the inputs are copied. */
  wake(): void;
  /** Runs each task of a step once. `own` is this thread's instance of it, and `args` are for task 0 on thread 0. */
  share(step: number, tasks: number, own: ExportedFunction, args: number[], overlap: Overlap): void;
  dispose(): void;
}

interface Threading {
  readonly team: Team;
  readonly governor: Governor;
}

const totalBytes = ({ residentBytes, bindBytes }: MemoryNeeds, arenaBytes: number): number =>
  residentBytes + Math.max(bindBytes, arenaBytes);

/** Throws if a run at these sizes needs more memory than WebAssembly has. Gives the size of its arena. */
export function checkFits(needs: MemoryNeeds, dims: Dims): number {
  const arenaBytes = evaluate(needs.runBytes, dims);
  const bytes = totalBytes(needs, arenaBytes);
  if (bytes <= MAX_HEAP_BYTES) return arenaBytes;
  const bytesOf = ({ shape, dtype }: Port): number => elementCount(shapeAt(shape, dims)) * BYTES[dtype];
  const culprit = needs.largest.reduce((a, b) => (bytesOf(b) > bytesOf(a) ? b : a));
  const need = `This needs ${formatBytes(bytes)} of memory, but WebAssembly has 4 GiB`;
  const advice = adviceFor(culprit, dims, needs.isOrderFixed);
  throw new EinloomError('memory', `${need}. The largest tensor is ${describeBuffer(culprit, dims)}. ${advice}`);
}

export class WasmExecutable implements CpuExecutable {
  threads: ThreadUse = { count: 1 };
  private threading?: Threading;
  private readonly exports: Exports;
  private readonly resident: Allocation;
  private readonly state: ReadonlyMap<string, Slot>;
  /** Why the last params could not be bound. They are then half written, so no run may use them. */
  private unbound?: unknown;

  private constructor(
    instance: WebAssembly.Instance,
    private readonly heap: Heap,
    private readonly manifest: WasmManifest,
  ) {
    this.state = new Map(manifest.state.map((slot) => [slot.name, slot]));
    this.exports = instance.exports as Exports;
    this.resident = heap.allocate(manifest.residentBytes, this);
  }

  /** `isShared` says whether the module imports a shared memory. */
  static async start(module: WebAssembly.Module, manifest: WasmManifest, isShared = false): Promise<WasmExecutable> {
    const heap = heapFor(isShared);
    return new WasmExecutable(await WebAssembly.instantiate(module, { env: { memory: heap.memory } }), heap, manifest);
  }

  static startNow(module: WebAssembly.Module, manifest: WasmManifest, isShared = false): WasmExecutable {
    const heap = heapFor(isShared);
    const instance = synchronously(() => new WebAssembly.Instance(module, { env: { memory: heap.memory } }));
    return new WasmExecutable(instance, heap, manifest);
  }

  /** Shares later runs among `count` threads. The memory must be shared. */
  join(threading: Threading, count: number): void {
    this.threading = threading;
    this.threads = { count };
  }

  get residentBytes(): number {
    return this.manifest.residentBytes;
  }

  fits(dims: Dims): boolean {
    return totalBytes(this.manifest, evaluate(this.manifest.runBytes, dims)) <= MAX_HEAP_BYTES;
  }

  takeState(from: CpuExecutable): void {
    for (const name of this.state.keys()) this.writeState(name, from.readState(name) as TensorData);
  }

  bind(params: readonly Data[]): void {
    const arena = this.heap.arena(this.manifest.bindBytes);
    for (const [at, slot] of this.manifest.params.entries()) if (slot) this.write(slot, params[at], arena);
    try {
      this.exports.bind(this.resident.start, arena);
      this.unbound = undefined;
    } catch (error) {
      this.unbound = this.explain(error);
      throw this.unbound;
    }
  }

  run(inputs: readonly Data[], dims: Dims, out?: readonly (TensorData | undefined)[]): TensorData[] {
    if (this.unbound) throw this.unbound;
    const bytes = checkFits(this.manifest, dims);
    const { threading } = this;
    if (!threading) return this.runAlone(bytes, inputs, dims, out);
    const start = performance.now();
    const isShared = threading.governor.shouldShare(bytes);
    const results = isShared
      ? this.runShared(threading.team, bytes, inputs, dims, out)
      : this.runAlone(bytes, inputs, dims, out);
    threading.governor.record(performance.now() - start);
    return results;
  }

  writeState(name: string, data: TensorData): void {
    this.write(this.stateSlot(name), data, 0);
  }

  readState(name: string): TensorData {
    return this.read(this.stateSlot(name), 0);
  }

  dispose(): void {
    this.heap.free(this.resident);
    this.threading?.team.dispose();
  }

  private runAlone(
    bytes: number,
    inputs: readonly Data[],
    dims: Dims,
    out?: readonly (TensorData | undefined)[],
  ): TensorData[] {
    const { manifest, exports, resident } = this;
    const arena = this.heap.arena(bytes);
    for (let at = 0; at < inputs.length; at++) this.write(manifest.inputs[at], inputs[at], arena, dims);
    try {
      if (manifest.order) forEachInOrder(manifest.order, dims, (at) => this.runStep(at, arena, dims));
      else if (dims.size === 0) exports.run(resident.start, arena);
      else exports.run(resident.start, arena, ...this.sizesOf(dims));
    } catch (error) {
      throw this.explain(error, dims);
    }
    return manifest.outputs.map((slot, at) => this.read(slot, arena, dims, out?.[at]));
  }

  private runShared(
    team: Team,
    bytes: number,
    inputs: readonly Data[],
    dims: Dims,
    out?: readonly (TensorData | undefined)[],
  ): TensorData[] {
    const { manifest } = this;
    const arena = this.heap.arena(bytes);
    const steps = manifest.steps ?? [];
    // An array in `out` may be an input that is still being read, so it is written early only if it is known not to be.
    const isApart = (target?: Data): boolean =>
      !target || inputs.every(({ buffer }) => buffer !== target.buffer && buffer instanceof ArrayBuffer);
    const results: TensorData[] = [];
    const feeding = ({ at, slabLength }: SlabbedSlot): Transfer => ({
      from: inputs[at],
      to: this.viewOf(manifest.inputs[at], arena, dims),
      slabLength: evaluate(slabLength, dims),
    });
    const draining = ({ at, slabLength }: SlabbedSlot): Transfer => {
      const from = this.viewOf(manifest.outputs[at], arena, dims);
      results[at] = out?.[at] ?? uninitialized(manifest.outputs[at].dtype as DType, from.length);
      return { from, to: results[at], slabLength: evaluate(slabLength, dims) };
    };
    team.wake();
    const slabbed = new Set(steps.flatMap((step) => step.inputs.map(({ at }) => at)));
    for (const [at, slot] of manifest.inputs.entries()) if (!slabbed.has(at)) this.write(slot, inputs[at], arena, dims);
    try {
      forEachInOrder(manifest.order ?? [], dims, (at) => {
        const { loops, inputs: fed, outputs } = steps[at];
        const tasks = blockCount(loops, dims);
        const drained = outputs.filter((slot) => isApart(out?.[slot.at]));
        const overlap = new Overlap(
          fed.map(feeding),
          drained.map(draining),
          blockCount(loops.slice(0, 1), dims),
          tasks,
        );
        const args = [this.resident.start, arena, 0, 0, ...this.sizesOf(dims)];
        if (tasks > 1 || (tasks > 0 && fed.length + drained.length > 0))
          team.share(at, tasks, this.exports[`step${at}`], args, overlap);
        else this.runStep(at, arena, dims);
      });
    } catch (error) {
      throw this.explain(error, dims);
    }
    return manifest.outputs.map((slot, at) => results[at] ?? this.read(slot, arena, dims, out?.[at]));
  }

  private sizesOf(dims: Dims): number[] {
    return this.manifest.dims.map((dim) => valueOfDim(dim, dims));
  }

  private runStep(at: number, arena: number, dims: Dims): void {
    const sizes = this.sizesOf(dims);
    const tasks = blockCount(this.manifest.steps?.[at].loops ?? [], dims);
    for (let task = 0; task < tasks; task++) this.exports[`step${at}`](this.resident.start, arena, task, 0, ...sizes);
  }

  private viewOf(slot: Slot, arena: number, dims: Dims): Data {
    const start = this.locate(slot, arena, dims);
    return this.heap.views[slot.dtype].subarray(start, start + evaluate(slot.length, dims));
  }

  private stateSlot(name: string): Slot {
    return this.state.get(name) as Slot;
  }

  /** Where a slot starts in the heap's view of its type. */
  private locate({ region, offset, dtype }: Slot, arena: number, dims?: Dims): number {
    const address = (region === 'arena' ? arena : this.resident.start) + evaluate(offset, dims);
    return address / Math.ceil(BYTES[dtype]);
  }

  private write(slot: Slot, data: Data, arena: number, dims?: Dims): void {
    copyIn(this.heap.views[slot.dtype], this.locate(slot, arena, dims), data);
  }

  private read(slot: Slot, arena: number, dims?: Dims, into?: TensorData): TensorData {
    const view = this.heap.views[slot.dtype] as TensorData;
    const start = this.locate(slot, arena, dims);
    const end = start + evaluate(slot.length, dims);
    return copyOut(view, slot.dtype as DType, start, end, into);
  }

  /** The user's mistake behind a trap, if there is one. */
  private explain(error: unknown, dims?: Dims): unknown {
    const { fault, faultValue } = this.exports;
    if (!fault?.value || !faultValue) return error;
    const site = this.manifest.sites[fault.value - 1];
    fault.value = 0;
    return lookupError(site, faultValue.value, dims);
  }
}
