/**
 * Gives each tensor a `GPUBuffer`, reusing those of intermediates that are no longer needed. Whole buffers, and not parts
 * of one, since WebGPU does not let a dispatch bind one buffer both to read only and to write.
 */
import { hinted } from '../../ir/size.js';
import type { Use } from '../arena.js';
import { type Buffer, bytesOf } from '../kernel.js';

/** The tensors of each slot. `ends` come first, each in a slot of its own. */
export function assignSlots(uses: readonly Use[], ends: readonly Buffer[]): Buffer[][] {
  const lastUse = new Map(uses.flatMap(({ buffers }, time) => buffers.map((buffer) => [buffer, time] as const)));
  const slots = ends.map((buffer) => [buffer]);
  const placed = new Set(ends);
  const reusable: Buffer[][] = [];
  const capacity = (slot: readonly Buffer[]): number => Math.max(...slot.map((buffer) => hinted(bytesOf(buffer))));
  for (const [time, { buffers }] of uses.entries()) {
    for (const buffer of buffers) {
      if (placed.has(buffer)) continue;
      placed.add(buffer);
      const misfit = (slot: readonly Buffer[]): number => Math.abs(capacity(slot) - capacity([buffer]));
      const idle = reusable.filter((slot) => (lastUse.get(slot[slot.length - 1]) as number) < time);
      const [best] = buffer.isFixed ? [] : idle.sort((a, b) => misfit(a) - misfit(b));
      if (best) best.push(buffer);
      else slots.push([buffer]);
      if (!best && !buffer.isFixed) reusable.push(slots[slots.length - 1]);
    }
  }
  return slots;
}
