/** Runs a kernel's library on the caller's own arrays. Nothing is copied, unless a result would overwrite what is read. */
import { isInt32Array, isSharedArrayBuffer } from 'node:util/types';
import { BYTES, type DType } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import { checkLimit } from '../../base/limits.js';
import { allocate, copyData, type TensorData } from '../../base/tensor.js';
import { formatBytes } from '../../base/units.js';
import type { CFunctions } from '../../codegen/c/generate.js';
import type { CpuPlan } from '../../codegen/cpu/plan.js';
import { bytesOf, type Buffer as PlannedBuffer } from '../../codegen/loop-nest.js';
import { type BlockedLoop, blockCount } from '../../codegen/schedule/blocks.js';
import { forEachInOrder, type RunningOrder } from '../../codegen/schedule/repeats.js';
import { openReachesOf } from '../../ir/dims.js';
import { type LookupSite, lookupError } from '../../ir/lookup-error.js';
import type { Program } from '../../ir/program.js';
import type { Port } from '../../ir/signature.js';
import { evaluate, type OpenDim, type Size, valueOfDim } from '../../ir/size.js';
import type { CpuExecutable, Data, Dims, ThreadUse } from '../backend.js';
import { NO_DIMS, shapeAt } from '../checks.js';
import { Governor } from '../governor.js';
import { uninitialized } from '../wasm/copies.js';
import type { Addon, Handle } from './addon.js';
import { REQUEST, STATUS } from './addon-source.js';
import type { Library } from './compiler.js';
import { checkFitsMachine, fitsMachine, type MemoryNeeds, memoryNeeds } from './memory.js';

/** `bind` or `run`, as the addon is asked for it. */
interface Phase {
  readonly firstStep: number;
  readonly steps: readonly (readonly BlockedLoop[])[];
  readonly order: RunningOrder;
  readonly arenaBytes: Size;
  readonly tensorBytes: readonly Size[];
  readonly firstOutput: number;
}

export interface NativeManifest {
  readonly bind: Phase;
  readonly run: Phase;
  readonly residentBytes: number;
  readonly dims: readonly OpenDim[];
  readonly constants: readonly Data[];
  readonly state: readonly Port[];
  readonly outputs: readonly Port[];
  readonly sites: readonly LookupSite[];
  readonly needs: MemoryNeeds;
  /** Positions that large inputs would take past the limit. */
  readonly reaches: readonly Size[];
  readonly threads: ThreadUse;
}

export function manifestOf(program: Program, plan: CpuPlan, { steps, order = [0], sites }: CFunctions): NativeManifest {
  const { given, memory, schedule, threads } = plan;
  const portOf = ({ name, shape, dtype }: PlannedBuffer): Port => ({ name, shape, dtype });
  const isWasted = threads > 1 && !steps;
  return {
    bind: {
      firstStep: 0,
      steps: [[]],
      order: [0],
      arenaBytes: memory.bindBytes,
      tensorBytes: given.bind.map(bytesOf),
      firstOutput: given.bind.length,
    },
    run: {
      firstStep: 1,
      steps: steps?.map(({ loops }) => loops) ?? [[]],
      order,
      arenaBytes: memory.runBytes,
      tensorBytes: given.run.map(bytesOf),
      firstOutput: given.run.length - schedule.outputs.length,
    },
    residentBytes: memory.residentBytes,
    dims: schedule.dims,
    constants: given.bind.flatMap(({ data }) => (data ? [data] : [])),
    state: given.run.filter(({ role }) => role === 'state').map(portOf),
    outputs: schedule.outputs.map(portOf),
    sites,
    needs: memoryNeeds(plan),
    reaches: openReachesOf(program),
    threads: isWasted ? { count: 1, reason: 'No part of this kernel gains from threads.' } : { count: threads },
  };
}

/** The longest `Buffer` that Node 20 can make. */
const MAX_BUFFER_BYTES = 2 ** 32 - 1;

function newResult({ dtype, shape }: Port, bytes: number, dims: Dims): TensorData {
  if (bytes > MAX_BUFFER_BYTES) return allocate(dtype as DType, shapeAt(shape, dims));
  try {
    return uninitialized(dtype as DType, bytes / BYTES[dtype]);
  } catch {
    throw outOfMemory(bytes);
  }
}

const isShared = (data: Data): boolean => isSharedArrayBuffer(data.buffer);

/** Another thread could change a position between its check and its use, so shared ones are copied. */
const unshared = (data: Data): Data => (isInt32Array(data) && isShared(data) ? copyData(data) : data);

function overlap(a: Data, b: Data): boolean {
  // Two shared buffers may be one memory.
  if (a.buffer !== b.buffer) return isShared(a) && isShared(b);
  return a.byteOffset < b.byteOffset + b.byteLength && b.byteOffset < a.byteOffset + a.byteLength;
}

const outOfMemory = (bytes: number): EinloomError =>
  new EinloomError('memory', `This needs ${formatBytes(bytes)} of memory, which the system would not give.`);

export class NativeExecutable implements CpuExecutable {
  readonly threads: ThreadUse;
  private readonly resident: Handle;
  private state: TensorData[];
  private readonly governor?: Governor;
  /** Kept for a kernel with no open dimension, whose request never changes. */
  private fixedRequest?: Float64Array;
  /** Why the last params could not be bound. They are then half written, so no run may use them. */
  private unbound?: unknown;

  constructor(
    private readonly addon: Addon,
    private readonly library: Library,
    private readonly manifest: NativeManifest,
  ) {
    const resident = addon.bindings.allocate(manifest.residentBytes);
    if (!resident) throw outOfMemory(manifest.residentBytes);
    this.resident = resident;
    this.threads = manifest.threads;
    this.state = manifest.state.map(({ dtype, shape }) => allocate(dtype as DType, shapeAt(shape, NO_DIMS)));
    if (this.threads.count > 1) this.governor = new Governor();
  }

  get residentBytes(): number {
    return this.manifest.residentBytes;
  }

  fits(dims: Dims): boolean {
    return fitsMachine(this.manifest.needs, dims);
  }

  bind(params: readonly Data[]): void {
    const { bind, constants } = this.manifest;
    try {
      this.call(this.requestFor(bind, NO_DIMS), [...params, ...constants], NO_DIMS);
      this.unbound = undefined;
    } catch (error) {
      this.unbound = error;
      throw error;
    }
  }

  run(inputs: readonly Data[], dims: Dims, out?: readonly (TensorData | undefined)[]): TensorData[] {
    if (this.unbound) throw this.unbound;
    const { manifest, governor } = this;
    const request = this.fixedRequest ?? this.checkedRequest(dims);
    if (manifest.dims.length === 0) this.fixedRequest = request;
    const outputBytes = request.length - manifest.outputs.length;
    const results = manifest.outputs.map(
      (port, at) => (out && this.writable(out, at, inputs)) ?? newResult(port, request[outputBytes + at], dims),
    );
    const start = governor ? performance.now() : 0;
    if (governor) request[REQUEST.threads] = governor.shouldShare(request[request.length - 1]) ? this.threads.count : 1;
    this.call(
      request,
      [...(manifest.sites.length > 0 ? inputs.map(unshared) : inputs), ...this.state, ...results],
      dims,
    );
    governor?.record(performance.now() - start);
    if (!out) return results;
    for (const [at, result] of results.entries()) if (out[at] !== result) out[at]?.set(result);
    return results.map((result, at) => out[at] ?? result);
  }

  writeState(name: string, data: TensorData): void {
    this.stateNamed(name).set(data);
  }

  readState(name: string): TensorData {
    return copyData(this.stateNamed(name)) as TensorData;
  }

  takeState(from: CpuExecutable): void {
    this.state = (from as NativeExecutable).state;
  }

  dispose(): void {
    this.addon.bindings.release(this.resident);
    this.state = [];
  }

  private stateNamed(name: string): TensorData {
    return this.state[this.manifest.state.findIndex((port) => port.name === name)];
  }

  /** The caller's array for an output, if the kernel may write straight to it. A run that fails must leave it as it was. */
  private writable(
    out: readonly (TensorData | undefined)[],
    at: number,
    inputs: readonly Data[],
  ): TensorData | undefined {
    const target = out[at];
    if (!target || this.manifest.sites.length > 0) return undefined;
    const others = [...inputs, ...out.toSpliced(at, 1)];
    return others.some((other) => other && overlap(other, target)) ? undefined : target;
  }

  private checkedRequest(dims: Dims): Float64Array {
    const { reaches, needs, run } = this.manifest;
    for (const reach of reaches) checkLimit(evaluate(reach, dims), 'positions along an axis');
    checkFitsMachine(needs, dims);
    return this.requestFor(run, dims);
  }

  private requestFor(
    { firstStep, steps, order, arenaBytes, tensorBytes, firstOutput }: Phase,
    dims: Dims,
  ): Float64Array {
    const sizes = this.manifest.dims.map((dim) => valueOfDim(dim, dims));
    const tasks = steps.map((loops) => blockCount(loops, dims));
    const turns: number[] = [];
    forEachInOrder(order, dims, (step) => turns.push(firstStep + step, tasks[step]));
    const lists = [...sizes, ...turns, ...tensorBytes.map((bytes) => evaluate(bytes, dims))];
    const request = new Float64Array(REQUEST.end + lists.length);
    request[REQUEST.steps] = turns.length / 2;
    request[REQUEST.threads] = 1;
    request[REQUEST.arenaBytes] = evaluate(arenaBytes, dims);
    request[REQUEST.dims] = sizes.length;
    request[REQUEST.firstOutput] = firstOutput;
    request.set(lists, REQUEST.end);
    return request;
  }

  private call(request: Float64Array, tensors: readonly Data[], dims: Dims): void {
    const { addon } = this;
    const status = addon.bindings.call(addon.open(this.library), this.resident, request, tensors);
    if (status === STATUS.fault)
      throw lookupError(this.manifest.sites[request[REQUEST.site] - 1], request[REQUEST.position], dims);
    if (status === STATUS.noMemory) throw outOfMemory(request[REQUEST.arenaBytes]);
    if (status === STATUS.shortTensor)
      throw new EinloomError(
        'shape',
        "A tensor's array is shorter than its shape needs. Was its buffer detached or resized?",
      );
  }
}
