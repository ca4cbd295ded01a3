/**
 * The memory that kernels share, since each `WebAssembly.Memory` reserves gigabytes of address space. Resident blocks
 * lie at the bottom. Above them is the arena, which belongs to whichever kernel is running.
 */

import { ARRAYS, type ElementType } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import { formatBytes } from '../../base/units.js';
import { MAX_PAGES, OVERREAD_BYTES } from '../../codegen/wasm/manifest.js';
import type { Data } from '../backend.js';

const PAGE = 1 << 16;
const ALIGNMENT = 64;

export const MAX_HEAP_BYTES = MAX_PAGES * PAGE - OVERREAD_BYTES;

export interface Allocation {
  readonly start: number;
  readonly end: number;
}

export class Heap {
  readonly memory: WebAssembly.Memory;
  /** Over the whole memory. They are replaced when it grows, so none may be kept. */
  views!: Readonly<Record<ElementType, Data>>;
  private capacity = 0;
  /** In order of address. */
  private readonly blocks: Allocation[] = [];
  /** Some hosts, such as Cloudflare Workers, may have no registry. There only `dispose` frees a block. */
  private readonly abandoned =
    typeof FinalizationRegistry === 'undefined'
      ? undefined
      : new FinalizationRegistry<Allocation>((block) => this.free(block));

  constructor(shared: boolean) {
    this.memory = new WebAssembly.Memory({ initial: 1, maximum: MAX_PAGES, shared });
    this.refresh();
  }

  /** The block is freed when `owner` is collected, if not before. */
  allocate(bytes: number, owner: object): Allocation {
    const size = Math.ceil(bytes / ALIGNMENT) * ALIGNMENT;
    if (size === 0) return { start: 0, end: 0 };
    let at = 0;
    let start = 0;
    for (; at < this.blocks.length && this.blocks[at].start - start < size; at++) start = this.blocks[at].end;
    this.reserve(start + size);
    const block = { start, end: start + size };
    this.blocks.splice(at, 0, block);
    this.abandoned?.register(owner, block, block);
    return block;
  }

  free(block: Allocation): void {
    const at = this.blocks.indexOf(block);
    if (at >= 0) this.blocks.splice(at, 1);
    this.abandoned?.unregister(block);
  }

  /** The address of an arena of this size, which is valid until the next call on this heap. */
  arena(bytes: number): number {
    const start = this.blocks.length > 0 ? this.blocks[this.blocks.length - 1].end : 0;
    if (start + bytes > this.capacity) this.reserve(start + bytes);
    return start;
  }

  private reserve(end: number): void {
    if (end <= this.capacity) return;
    try {
      this.memory.grow(Math.ceil((end - this.capacity) / PAGE));
    } catch (cause) {
      const problem = `WebAssembly memory cannot grow to ${formatBytes(end)}, which all live kernels need together.`;
      throw new EinloomError('memory', `${problem} Use smaller tensors, or dispose of other kernels.`, { cause });
    }
    this.refresh();
  }

  private refresh(): void {
    const { buffer } = this.memory;
    const views = Object.entries(ARRAYS).map(([type, array]) => [type, new array(buffer)]);
    this.views = Object.fromEntries(views);
    this.capacity = buffer.byteLength - OVERREAD_BYTES;
  }
}

const heaps: Heap[] = [];

/** Made on first use, so that importing the library costs and requires nothing. Copying into a shared one is slower. */
export function heapFor(shared: boolean): Heap {
  heaps[Number(shared)] ??= new Heap(shared);
  return heaps[Number(shared)];
}
