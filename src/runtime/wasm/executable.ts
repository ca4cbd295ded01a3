/** Runs a generated module: copies the inputs into the heap, makes one call, and copies the outputs out. */

import { blockCount } from '../../codegen/blocks.js';
import type { MemoryNeeds, Slot, WasmManifest } from '../../codegen/wasm/manifest.js';
import { BYTES, type DType } from '../../ir/dtype.js';
import { EinloomError } from '../../ir/errors.js';
import { lookupError } from '../../ir/lookup-error.js';
import { evaluate, formatShape } from '../../ir/size.js';
import type { TensorData } from '../../ir/tensor.js';
import { formatBytes } from '../../ir/units.js';
import type { Data, Dims, HostExecutable, Threads } from '../backend.js';
import { shapeAt } from '../checks.js';
import { copyIn, copyOut } from './copies.js';
import type { Governor } from './governor.js';
import { type Block, type Heap, heapFor, MAX_HEAP_BYTES } from './heap.js';

type Entry = (...args: number[]) => void;

type Exports = Record<'bind' | 'run' | `step${number}`, Entry> & {
  fault?: WebAssembly.Global<'i32'>;
  faultValue?: WebAssembly.Global<'i32'>;
};

/** The threads that run a module's steps, this one among them. */
export interface Team {
  /** Says that work is coming, so that sleeping threads wake while the inputs are copied. */
  rouse(): void;
  /** Runs each task of a step once. `own` is this thread's instance of it, and `args` are for task 0 on thread 0. */
  share(step: number, tasks: number, own: Entry, args: number[]): void;
  dispose(): void;
}

export function checkFits({ residentBytes, bindBytes, runBytes, largest }: MemoryNeeds, dims: Dims): number {
  const arenaBytes = evaluate(runBytes, dims);
  const bytes = residentBytes + Math.max(bindBytes, arenaBytes);
  if (bytes <= MAX_HEAP_BYTES) return arenaBytes;
  const name = largest.name ? `'${largest.name}'` : 'an intermediate';
  const culprit = `${name}, of shape ${formatShape(shapeAt(largest.shape, dims))}`;
  const need = `This needs ${formatBytes(bytes)} of memory, but WebAssembly has 4 GiB`;
  throw new EinloomError('memory', `${need}. The largest tensor is ${culprit}.`);
}

export class WasmExecutable implements HostExecutable {
  private readonly heap: Heap;
  private readonly exports: Exports;
  private readonly resident: Block;
  private readonly state: ReadonlyMap<string, Slot>;
  /** Why the last params could not be bound. They are then half written, so no run may use them. */
  private unbound?: unknown;

  /** With a crew, the module must import a shared memory. */
  constructor(
    module: WebAssembly.Module,
    private readonly manifest: WasmManifest,
    readonly threads: Threads = { count: 1 },
    private readonly crew?: { readonly team: Team; readonly governor: Governor },
  ) {
    this.state = new Map(manifest.state.map((slot) => [slot.name, slot]));
    this.heap = heapFor(crew !== undefined);
    this.exports = new WebAssembly.Instance(module, { env: { memory: this.heap.memory } }).exports as Exports;
    this.resident = this.heap.allocate(manifest.residentBytes, this);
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
    const { crew } = this;
    if (!crew) return this.runOn(undefined, bytes, inputs, dims, out);
    const start = performance.now();
    const results = this.runOn(crew.governor.shouldShare(bytes) ? crew.team : undefined, bytes, inputs, dims, out);
    crew.governor.record(performance.now() - start);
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
    this.crew?.team.dispose();
  }

  private runOn(
    team: Team | undefined,
    bytes: number,
    inputs: readonly Data[],
    dims: Dims,
    out?: readonly (TensorData | undefined)[],
  ): TensorData[] {
    const { manifest } = this;
    const arena = this.heap.arena(bytes);
    team?.rouse();
    for (let at = 0; at < inputs.length; at++) this.write(manifest.inputs[at], inputs[at], arena, dims);
    try {
      if (dims.size === 0 && !manifest.steps) this.exports.run(this.resident.start, arena);
      else this.call(team, arena, dims);
    } catch (error) {
      throw this.explain(error, dims);
    }
    return manifest.outputs.map((slot, at) => this.read(slot, arena, dims, out?.[at]));
  }

  private call(team: Team | undefined, arena: number, dims: Dims): void {
    const { steps, dims: names } = this.manifest;
    const [resident, sizes] = [this.resident.start, names.map((name) => dims.get(name) as number)];
    if (!steps) this.exports.run(resident, arena, ...sizes);
    steps?.forEach((step, at) => {
      const [own, tasks] = [this.exports[`step${at}`], blockCount(step.loops, dims)];
      if (team && tasks > 1) team.share(at, tasks, own, [resident, arena, 0, 0, ...sizes]);
      else for (let task = 0; task < tasks; task++) own(resident, arena, task, 0, ...sizes);
    });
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
