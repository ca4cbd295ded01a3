/**
 * Gives each tensor a slot, which is one `GPUBuffer`, reusing those of intermediates that are no longer needed: in
 * `t = f(x); u = g(t); v = h(u)`, `v` takes the slot of `t`. Slots are whole buffers, and not parts of one, since WebGPU
 * does not let a dispatch bind one buffer both to read only and to write.
 */

import { type Buffer, hintedBytes } from '../loop-nest.js';
import type { MemoryUse } from '../schedule/arena.js';
import { lastingThroughRepeats } from '../schedule/repeats.js';

interface SharedSlot {
  readonly tensors: Buffer[];
  bytes: number;
}

/** The slots that are free, by their size. */
class IdleSlots {
  private readonly bySize = new Map<number, SharedSlot[]>();

  add(slot: SharedSlot): void {
    const alike = this.bySize.get(slot.bytes) ?? [];
    this.bySize.set(slot.bytes, alike);
    alike.push(slot);
  }

  takeNearest(bytes: number): SharedSlot | undefined {
    const nearer = (a: number, b: number): number => (Math.abs(b - bytes) < Math.abs(a - bytes) ? b : a);
    const size = this.bySize.has(bytes) ? bytes : [...this.bySize.keys()].reduce(nearer, Infinity);
    const alike = this.bySize.get(size);
    if (alike?.length === 1) this.bySize.delete(size);
    return alike?.pop();
  }
}

/** The tensors of each slot. `ends` come first, each in a slot of its own. */
export function assignSlots(launches: readonly MemoryUse[], ends: readonly Buffer[]): Buffer[][] {
  const uses = lastingThroughRepeats(launches);
  const lastUse = new Map(uses.flatMap(({ buffers }, time) => buffers.map((buffer) => [buffer, time] as const)));
  const slots = ends.map((buffer) => [buffer]);
  const placed = new Set(ends);
  const idle = new IdleSlots();
  const borrowed = new Map<Buffer, SharedSlot>();
  for (const [time, { buffers }] of uses.entries()) {
    for (const buffer of buffers) {
      if (placed.has(buffer)) continue;
      placed.add(buffer);
      const bytes = hintedBytes(buffer);
      const slot = (buffer.isFixed ? undefined : idle.takeNearest(bytes)) ?? { tensors: [], bytes };
      if (slot.tensors.push(buffer) === 1) slots.push(slot.tensors);
      slot.bytes = Math.max(slot.bytes, bytes);
      if (!buffer.isFixed) borrowed.set(buffer, slot);
    }
    for (const buffer of new Set(buffers)) {
      const slot = borrowed.get(buffer);
      if (slot && lastUse.get(buffer) === time) idle.add(slot);
    }
  }
  return slots;
}
