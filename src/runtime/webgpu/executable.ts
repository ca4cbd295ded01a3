/** Runs generated WGSL: one submission a run. */

import { ARRAYS, type DType } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import type { TensorData } from '../../base/tensor.js';
import type { Phase } from '../../codegen/loop-nest.js';
import type { BoundResource, WgslManifest } from '../../codegen/wgsl/manifest.js';
import { lookupError } from '../../ir/lookup-error.js';
import type { Data, Dims, Executable } from '../backend.js';
import { NO_DIMS } from '../checks.js';
import { Buffers, bytesAt, FAULT_BYTES } from './buffers.js';
import { watched } from './device.js';
import { createPipelines, createPipelinesNow, type Pipeline } from './pipelines.js';

/** What a kernel on the device needs of its back end. */
export type GpuRunner = Executable & Pick<GpuExecutable, 'device' | 'settled' | 'run'>;

/** A state's slot, the params, or the shaders themselves. */
type WriteTarget = number | 'params' | 'pipelines';

export class GpuExecutable implements Executable {
  private stateSlots?: ReadonlyMap<string, number>;
  private readonly buffers: Buffers;
  /** Writes return at once, so the next call that waits reports their failure. Writing the same again clears it. */
  private readonly writes = new Map<WriteTarget, Promise<unknown>>();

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
    const read = watched(this.device, () => this.submit(undefined, NO_DIMS, new Map(), [this.stateSlot(name)]));
    return (await this.afterWrites(read))[0];
  }

  /** Gives the data of each output that is not left in a buffer of the caller's. */
  async run(
    inputs: readonly (Data | GPUBuffer)[],
    dims: Dims,
    out: readonly (GPUBuffer | undefined)[],
  ): Promise<(TensorData | undefined)[]> {
    const { manifest, buffers } = this;
    const ends = [
      ...inputs.map((value, at) => [manifest.inputs[at], value] as const),
      ...out.map((value, at) => [manifest.outputs[at], value] as const),
    ];
    const borrowed = new Map(
      ends.filter((end): end is [number, GPUBuffer] => end[1] !== undefined && !ArrayBuffer.isView(end[1])),
    );
    const wanted = manifest.outputs.filter((slot) => !borrowed.has(slot));
    const work = watched(this.device, () => {
      // A size that cannot be bound is refused before anything is made for the others.
      for (const slot of manifest.slots.keys()) buffers.bytesOf(slot, dims);
      buffers.write(
        'dims',
        Int32Array.from(manifest.dims, (name) => dims.get(name) as number),
        dims,
      );
      for (const [slot, value] of ends) if (ArrayBuffer.isView(value)) buffers.write(slot, value, dims);
      return this.submit('run', dims, borrowed, wanted);
    });
    const results = await this.afterWrites(work).catch((error) => this.recover(error));
    return manifest.outputs.map((slot) => results[wanted.indexOf(slot)]);
  }

  dispose(): void {
    this.buffers.dispose();
  }

  private write(key: WriteTarget, work: () => unknown): void {
    const done = watched(this.device, work);
    done.catch(() => {});
    this.writes.set(key, done);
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

  /** Runs a phase, if one is given, and reads slots back. */
  private async submit(
    phase: Phase | undefined,
    dims: Dims,
    borrowed: ReadonlyMap<BoundResource, GPUBuffer>,
    wanted: readonly number[],
  ): Promise<TensorData[]> {
    const { manifest, buffers } = this;
    const bindingOf = (resource: BoundResource): GPUBufferBinding => {
      const size = borrowed.has(resource) ? buffers.bytesOf(resource, dims) : 0;
      return size > 0 ? { buffer: borrowed.get(resource) as GPUBuffer, size } : { buffer: buffers.get(resource, dims) };
    };
    const encoder = this.device.createCommandEncoder();
    const fault =
      phase && manifest.sites.length > 0 ? [{ buffer: buffers.get('fault', dims), bytes: FAULT_BYTES }] : [];
    for (const { buffer, bytes } of fault) {
      // A run is submitted before it is known how binding went. Starting from that fault keeps it from writing state.
      if (phase === 'run') encoder.copyBufferToBuffer(buffers.get('bindFault', dims), 0, buffer, 0, bytes);
      else encoder.clearBuffer(buffer);
    }
    const pass = encoder.beginComputePass();
    for (const pipeline of this.pipelines)
      if (pipeline.dispatch.phase === phase) pipeline.encode(pass, dims, bindingOf);
    pass.end();
    if (phase === 'bind')
      for (const { buffer, bytes } of fault)
        encoder.copyBufferToBuffer(buffer, 0, buffers.get('bindFault', dims), 0, bytes);
    const sources = wanted.map((slot) => ({
      buffer: buffers.get(slot, dims),
      bytes: bytesAt(manifest.slots[slot][0], dims),
    }));
    const copies = await buffers.read(encoder, [...sources, ...fault]);
    const [failures, site, position] = new Int32Array(copies[sources.length] ?? []);
    if (!failures) return wanted.map((slot, at) => new ARRAYS[manifest.slots[slot][0].dtype as DType](copies[at]));
    throw lookupError(manifest.sites[site - 1], position, dims);
  }
}
