/**
 * Runs generated WGSL. A run is one submission, unless it is long.
 *
 * A failed lookup leaves a record in the buffer `fault`, which keeps later dispatches from writing state. Whatever reads
 * that record reports it, and sets it back to what binding the params left.
 */

import { ARRAYS, type DType } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import type { TensorData } from '../../base/tensor.js';
import type { Phase } from '../../codegen/loop-nest.js';
import { forEachInOrder, positionsIn } from '../../codegen/schedule/repeats.js';
import type { BoundResource, WgslManifest } from '../../codegen/wgsl/manifest.js';
import { lookupError } from '../../ir/lookup-error.js';
import type { Data, Dims, Executable } from '../backend.js';
import { NO_DIMS } from '../checks.js';
import { Buffers, bytesAt, FAULT_BYTES } from './buffers.js';
import { watched } from './device.js';
import { createPipelines, createPipelinesNow, type Pipeline } from './pipelines.js';
import { type DispatchPiece, submissionsOf } from './submissions.js';

/** Runs that read nothing back do not wait for the device, unless they are this many ahead of it. */
const MAX_RUNS_AHEAD = 64;

/** What a kernel on the device needs of its back end. */
export type GpuRunner = Executable & Pick<GpuExecutable, 'device' | 'settled' | 'run' | 'encode'>;

/** A state's slot, the params, or the shaders themselves. */
type WriteTarget = number | 'params' | 'pipelines';

export class GpuExecutable implements Executable {
  private stateSlots?: ReadonlyMap<string, number>;
  private readonly buffers: Buffers;
  /** Writes return at once, so the next call that waits reports their failure. Writing the same again clears it. */
  private readonly writes = new Map<WriteTarget, Promise<unknown>>();

  /** The sizes of the last run that was recorded. The caller may submit it at any time. */
  private recordedDims?: Dims;
  private runs = 0;
  private earlierRuns?: Promise<unknown>;

  private constructor(
    readonly device: GPUDevice,
    private readonly manifest: WgslManifest,
    private readonly pipelines: readonly Pipeline[],
  ) {
    this.buffers = new Buffers(device, manifest);
  }

  static async create(device: GPUDevice, code: string, manifest: WgslManifest): Promise<GpuExecutable> {
    return new GpuExecutable(device, manifest, await watched(device, () => createPipelines(device, code, manifest)));
  }

  /** Without waiting, so that a run which needs it keeps its place among the caller's other commands. */
  static createNow(device: GPUDevice, code: string, manifest: WgslManifest): GpuExecutable {
    const pipelines: Pipeline[] = [];
    const executable = new GpuExecutable(device, manifest, pipelines);
    executable.write('pipelines', () => {
      for (const pipeline of createPipelinesNow(device, code, manifest)) pipelines.push(pipeline);
    });
    return executable;
  }

  fits(dims: Dims): boolean {
    return this.buffers.fits(dims);
  }

  /** Copies on the device, after all that has been submitted. A write that failed there is a failure here too. */
  takeState(from: GpuExecutable): void {
    for (const [at, slot] of this.manifest.state.entries()) {
      const source = from.manifest.state[at];
      this.write(slot, () => {
        const encoder = this.device.createCommandEncoder();
        const bytes = bytesAt(this.manifest.slots[slot][0], NO_DIMS);
        encoder.copyBufferToBuffer(from.buffers.get(source, NO_DIMS), 0, this.buffers.get(slot, NO_DIMS), 0, bytes);
        this.device.queue.submit([encoder.finish()]);
        return from.writes.get(source);
      });
    }
  }

  /** Resolves when all that has been written has arrived. */
  async settled(): Promise<void> {
    await Promise.all(this.writes.values());
  }

  bind(params: readonly Data[]): void {
    const { manifest, buffers } = this;
    this.write('params', () => {
      for (const { slot, words } of manifest.constants) buffers.write(slot, Uint32Array.from(words), NO_DIMS);
      for (const [at, slot] of manifest.params.entries()) buffers.write(slot, params[at], NO_DIMS);
      return this.submit('bind', NO_DIMS, new Map(), []);
    });
  }

  writeState(name: string, data: TensorData): void {
    const slot = this.stateSlot(name);
    this.write(slot, () => this.buffers.write(slot, data, NO_DIMS));
  }

  async readState(name: string): Promise<TensorData> {
    const read = watched(this.device, () =>
      this.submit(undefined, this.recordedDims ?? NO_DIMS, new Map(), [this.stateSlot(name)]),
    );
    return (await this.afterWrites(read))[0];
  }

  /** Gives the data of each output that is not left in a buffer of the caller's. */
  async run(
    inputs: readonly (Data | GPUBuffer)[],
    dims: Dims,
    out: readonly (GPUBuffer | undefined)[],
  ): Promise<(TensorData | undefined)[]> {
    const { manifest, buffers } = this;
    const borrowed = this.borrow(inputs, out);
    const wanted = manifest.outputs.filter((slot) => !borrowed.has(slot));
    const work = watched(this.device, async () => {
      this.checkSizes(dims);
      for (const [at, value] of inputs.entries())
        if (ArrayBuffer.isView(value)) buffers.write(manifest.inputs[at], value, dims);
      const [results] = await Promise.all([this.submit('run', dims, borrowed, wanted), this.keepPace()]);
      return results;
    });
    const results = await this.afterWrites(work).catch((error) => this.recover(error));
    return manifest.outputs.map((slot) => results[wanted.indexOf(slot)]);
  }

  /** Records a run as one compute pass. */
  encode(encoder: GPUCommandEncoder, inputs: readonly GPUBuffer[], dims: Dims, out: readonly GPUBuffer[]): void {
    this.checkSizes(dims);
    this.buffers.isLent = true;
    this.recordedDims = dims;
    this.record(encoder, this.submissionsOf('run', dims).flat(), dims, this.borrow(inputs, out));
  }

  dispose(): void {
    this.buffers.dispose();
  }

  private write(key: WriteTarget, work: () => unknown): void {
    const done = watched(this.device, work);
    done.catch(() => {});
    this.writes.set(key, done);
  }

  /** The caller's buffers, by their slots. */
  private borrow(
    inputs: readonly (Data | GPUBuffer)[],
    out: readonly (GPUBuffer | undefined)[],
  ): Map<number, GPUBuffer> {
    const slots = [...this.manifest.inputs, ...this.manifest.outputs];
    return new Map(
      [...inputs, ...out].flatMap((value, at) => (value && !ArrayBuffer.isView(value) ? [[slots[at], value]] : [])),
    );
  }

  /** A size that cannot be bound is refused before anything is made for the others. */
  private checkSizes(dims: Dims): void {
    for (const slot of this.manifest.slots.keys()) this.buffers.bytesOf(slot, dims);
  }

  /** Keeps a loop of runs from filling the queue without end. */
  private keepPace(): Promise<unknown> | undefined {
    if (++this.runs % MAX_RUNS_AHEAD !== 0) return undefined;
    const earlier = this.earlierRuns;
    this.earlierRuns = this.device.queue.onSubmittedWorkDone().catch(() => {});
    return earlier;
  }

  /** A failed write is the cause of whatever follows it. */
  private async afterWrites<T>(work: Promise<T>): Promise<T> {
    work.catch(() => {});
    await this.settled();
    return work;
  }

  /** A buffer that there was no memory for stays invalid, so the next run makes its own again. */
  private recover(error: unknown): never {
    const { slots, params, state, constants, dispatches } = this.manifest;
    const bound = dispatches.flatMap(({ phase, bindings }) =>
      phase === 'bind' ? bindings.map(({ resource }) => resource) : [],
    );
    const lasting = new Set<BoundResource>([...params, ...state, ...constants.map(({ slot }) => slot), ...bound]);
    if (error instanceof EinloomError && error.code === 'memory')
      this.buffers.discard([...slots.keys()].filter((slot) => !lasting.has(slot)));
    throw error;
  }

  private stateSlot(name: string): number {
    this.stateSlots ??= new Map(this.manifest.state.map((slot) => [this.manifest.slots[slot][0].name, slot]));
    return this.stateSlots.get(name) as number;
  }

  private submissionsOf(phase: Phase | undefined, dims: Dims): DispatchPiece<Pipeline>[][] {
    const order = this.manifest.order.filter(
      (item) => this.pipelines[positionsIn([item])[0]]?.dispatch.phase === phase,
    );
    const pipelines: Pipeline[] = [];
    forEachInOrder(order, dims, (at) => pipelines.push(this.pipelines[at]));
    return submissionsOf(pipelines, dims, this.device.limits.maxComputeWorkgroupsPerDimension);
  }

  private record(
    encoder: GPUCommandEncoder,
    pieces: readonly DispatchPiece<Pipeline>[],
    dims: Dims,
    borrowed: ReadonlyMap<number, GPUBuffer>,
  ): void {
    const { buffers } = this;
    const bindingOf = (resource: BoundResource, firstGroup: number): GPUBufferBinding => {
      if (resource === 'launch') return { buffer: buffers.uniformFor(firstGroup, dims) };
      const buffer = resource === 'fault' ? undefined : borrowed.get(resource);
      const size = buffer ? buffers.bytesOf(resource, dims) : 0;
      return buffer && size > 0 ? { buffer, size } : { buffer: buffers.get(resource, dims) };
    };
    const pass = encoder.beginComputePass();
    for (const { owner, number, firstGroup, groups } of pieces)
      owner.encode(
        pass,
        number,
        groups,
        owner.dispatch.bindings.map(({ resource }) => bindingOf(resource, firstGroup)),
      );
    pass.end();
  }

  /** Runs a phase, if one is given, and reads slots back. */
  private async submit(
    phase: Phase | undefined,
    dims: Dims,
    borrowed: ReadonlyMap<number, GPUBuffer>,
    wanted: readonly number[],
  ): Promise<TensorData[]> {
    const { device, manifest, buffers } = this;
    const fault = manifest.sites.length > 0 && (phase || this.recordedDims) ? buffers.get('fault', dims) : undefined;
    let encoder = device.createCommandEncoder();
    if (fault && phase === 'bind') encoder.clearBuffer(fault);
    for (const [at, pieces] of this.submissionsOf(phase, dims).entries()) {
      if (at > 0) {
        device.queue.submit([encoder.finish()]);
        encoder = device.createCommandEncoder();
      }
      this.record(encoder, pieces, dims, borrowed);
    }
    const sources = wanted.map((slot) => ({
      buffer: buffers.get(slot, dims),
      bytes: bytesAt(manifest.slots[slot][0], dims),
    }));
    if (fault) sources.push({ buffer: fault, bytes: FAULT_BYTES });
    const copies = await buffers.read(encoder, sources, () => {
      if (!fault) return;
      // A run is submitted before it is known how binding went. Starting from that fault keeps it from writing state.
      const bindFault = buffers.get('bindFault', dims);
      if (phase === 'bind') encoder.copyBufferToBuffer(fault, 0, bindFault, 0, FAULT_BYTES);
      else encoder.copyBufferToBuffer(bindFault, 0, fault, 0, FAULT_BYTES);
    });
    const [hasFailed, site, position] = new Int32Array(copies[wanted.length] ?? []);
    if (hasFailed) throw lookupError(manifest.sites[site - 1], position, dims);
    return wanted.map((slot, at) => new ARRAYS[manifest.slots[slot][0].dtype as DType](copies[at]));
  }
}
