/** The device memory of one kernel. A buffer is made when first needed, and replaced only by a larger one. */

import { BoundedCache } from '../../base/cache.js';
import { BYTES } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import { elementCount } from '../../base/tensor.js';
import { formatBytes } from '../../base/units.js';
import type { BoundResource, BufferSlot, WgslManifest } from '../../codegen/wgsl/manifest.js';
import { valueOfDim } from '../../ir/size.js';
import type { Data, Dims } from '../backend.js';
import { shapeAt } from '../checks.js';
import { adviceFor, describeBuffer } from '../too-large.js';
import { USAGE } from './device.js';

/** A fault is the record of a failed lookup: whether any failed, and the site and position of the first. */
export const FAULT_BYTES = 16;
/** A binding must hold one element, which may be a vec4f. */
const MIN_BYTES = 16;
/** How many combinations of sizes and first workgroup keep their uniforms. */
const MAX_UNIFORMS = 256;
/** `GPUMapMode.READ`, which Node does not have as a global. */
const MAP_READ = 1;

/** `bindFault`, which no shader sees, keeps the fault that binding the params left. */
type OwnedResource = Exclude<BoundResource, 'launch'> | 'bindFault';

/** In whole words. */
export function bytesAt({ shape, dtype }: BufferSlot[number], dims: Dims): number {
  return 4 * Math.ceil((elementCount(shapeAt(shape, dims)) * BYTES[dtype]) / 4);
}

export class Buffers {
  private readonly owned = new Map<OwnedResource, GPUBuffer>();
  /** Those that no read is waiting on. Runs may overlap, so there can be several. */
  private readonly staging: GPUBuffer[] = [];
  /** Never written twice, so that commands recorded for other sizes stay right. */
  private readonly uniforms = new BoundedCache<GPUBuffer>(MAX_UNIFORMS);
  private isDisposed = false;
  /** Whether a caller's encoder may still refer to buffers. One that is replaced is then left to the collector. */
  isLent = false;

  constructor(
    private readonly device: GPUDevice,
    private readonly manifest: WgslManifest,
  ) {}

  /** Refuses a tensor that the device cannot bind, or that a shader's i32 cannot index. */
  bytesOf(resource: OwnedResource, dims: Dims): number {
    if (typeof resource !== 'number') return FAULT_BYTES;
    return this.manifest.slots[resource].reduce((most, tensor) => {
      const bytes = bytesAt(tensor, dims);
      const limit = this.limitFor(tensor);
      if (bytes <= limit) return Math.max(most, bytes);
      const title = describeBuffer(tensor, dims).replace(/^a/, 'A');
      const problem = `${title}, needs ${formatBytes(bytes)}, but this device binds at most ${formatBytes(limit)}`;
      throw new EinloomError('memory', `${problem}. ${adviceFor(tensor, dims, this.manifest.isOrderFixed)}`);
    }, 0);
  }

  /** Whether the device can bind every tensor at these sizes. */
  fits(dims: Dims): boolean {
    return this.manifest.slots.every((slot) => slot.every((tensor) => bytesAt(tensor, dims) <= this.limitFor(tensor)));
  }

  private limitFor({ dtype }: BufferSlot[number]): number {
    const { maxStorageBufferBindingSize, maxBufferSize } = this.device.limits;
    return Math.min(maxStorageBufferBindingSize, maxBufferSize, 2 ** 31 * BYTES[dtype]);
  }

  get(resource: OwnedResource, dims: Dims): GPUBuffer {
    const size = Math.max(MIN_BYTES, this.bytesOf(resource, dims));
    const old = this.owned.get(resource);
    if (old && old.size >= size) return old;
    if (!this.isLent) old?.destroy();
    const buffer = this.device.createBuffer({ size, usage: USAGE.storage | USAGE.copySource | USAGE.copyDestination });
    this.owned.set(resource, buffer);
    return buffer;
  }

  /** The uniform `launch`: see `LAUNCH_FIELDS`. */
  uniformFor(firstGroup: number, dims: Dims): GPUBuffer {
    const sizes = this.manifest.dims.map((dim) => valueOfDim(dim, dims));
    const key = [firstGroup, ...sizes].join();
    const known = this.uniforms.get(key);
    if (known) return known;
    const words = Int32Array.of(firstGroup, ...new Int32Array(Float32Array.of(0, Infinity, NaN).buffer), ...sizes);
    const buffer = this.device.createBuffer({
      size: MIN_BYTES * Math.ceil(words.byteLength / MIN_BYTES),
      usage: USAGE.uniform | USAGE.copyDestination,
    });
    this.device.queue.writeBuffer(buffer, 0, new Uint8Array(words.buffer));
    return this.uniforms.add(key, buffer, 1);
  }

  write(resource: number, data: Data | Uint32Array, dims: Dims): void {
    let bytes = new Uint8Array(data.buffer as ArrayBuffer, data.byteOffset, data.byteLength);
    if (bytes.length % 4 !== 0) {
      const words = new Uint8Array(4 * Math.ceil(bytes.length / 4));
      words.set(bytes);
      bytes = words;
    }
    if (bytes.length > 0) this.device.queue.writeBuffer(this.get(resource, dims), 0, bytes);
  }

  /**
   * Submits the commands, with copies of these buffers' first bytes, and gives the copies once all is done. `after`
   * records what is to follow the copying.
   */
  async read(
    encoder: GPUCommandEncoder,
    sources: readonly { buffer: GPUBuffer; bytes: number }[],
    after: () => void,
  ): Promise<ArrayBuffer[]> {
    const size = sources.reduce((total, { bytes }) => total + bytes, 0);
    if (size === 0) {
      after();
      this.device.queue.submit([encoder.finish()]);
      return sources.map(() => new ArrayBuffer(0));
    }
    let staging = this.staging.pop();
    if (!staging || staging.size < size) {
      staging?.destroy();
      staging = this.device.createBuffer({ size, usage: USAGE.mapRead | USAGE.copyDestination });
    }
    let end = 0;
    const ranges = sources.map(({ buffer, bytes }) => {
      if (bytes > 0) encoder.copyBufferToBuffer(buffer, 0, staging, end, bytes);
      end += bytes;
      return [end - bytes, end];
    });
    after();
    this.device.queue.submit([encoder.finish()]);
    await staging.mapAsync(MAP_READ, 0, size);
    const mapped = staging.getMappedRange(0, size);
    const copies = ranges.map(([from, to]) => mapped.slice(from, to));
    staging.unmap();
    if (this.isDisposed) staging.destroy();
    else this.staging.push(staging);
    return copies;
  }

  /** Forgets the buffers that a failed run may have left invalid. Params, state and constants are not among them. */
  discard(resources: readonly OwnedResource[]): void {
    for (const resource of resources) {
      this.owned.get(resource)?.destroy();
      this.owned.delete(resource);
    }
  }

  dispose(): void {
    this.isDisposed = true;
    this.discard([...this.owned.keys()]);
    for (const buffer of this.staging.splice(0)) buffer.destroy();
  }
}
