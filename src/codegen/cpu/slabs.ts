/**
 * Finds the inputs and outputs that a shared pass works through from front to back. Such a tensor falls into *slabs*, one
 * for each block of the pass's outermost loop, and the tasks of that block touch no other slab. Only the calling thread
 * can copy the caller's arrays, so it copies slab by slab while the other threads compute.
 */
import { isPacked } from '../../base/dtype.js';
import type { Index } from '../../ir/index-map.js';
import { product, type Size, sameSize, times } from '../../ir/size.js';
import { type Access, type Buffer, baseOf, hintedBytes, readsOf } from '../loop-nest.js';
import type { ChainLoop } from '../schedule/chains.js';
import { strideOf } from '../schedule/strided.js';
import type { Routine } from './routine.js';

/** A smaller tensor is copied in less time than it takes to tell the workers. */
const MIN_BYTES = 1 << 16;

/** For each tensor, the elements in one of its slabs. */
export type Slabs = ReadonlyMap<Buffer, Size>;

/** `stepOf` gives how far an access moves with one index of the loop. A tensor that is that long times the loop is cut by it. */
function slabsAlong(
  routines: readonly Routine[],
  size: Size,
  block: number,
  stepOf: (access: Access, routine: Routine) => Size,
): Slabs {
  const slabs = new Map<Buffer, Size>();
  const others = new Set<Buffer>();
  for (const routine of routines) {
    for (const nest of [...routine.stages, ...(routine.finish ? [routine.finish.nest] : [])]) {
      for (const access of [nest.store, ...readsOf(nest)]) {
        const buffer = baseOf(access.buffer);
        const isEnd = buffer.role === 'input' || (buffer.role === 'output' && access === nest.store);
        const step = isEnd && !isPacked(buffer.dtype) && hintedBytes(buffer) >= MIN_BYTES ? stepOf(access, routine) : 0;
        if (step !== 0 && sameSize(times(step, size), product(buffer.shape))) slabs.set(buffer, times(step, block));
        else others.add(buffer);
      }
    }
  }
  return new Map([...slabs].filter(([buffer]) => !others.has(buffer)));
}

function slabsOfRoutine(routine: Routine, loop: Index): Slabs {
  return slabsAlong([routine], loop.size, routine.blocks.get(loop) as number, (access) => {
    const address = routine.stages[0].addresses.get(access);
    return address && address.irregular.length === 0 ? strideOf(address, loop) : 0;
  });
}

/** The same routine, with its tasks numbered so that as much as possible falls into slabs. */
export function inSlabOrder(routine: Routine): Routine {
  const bytesAlong = (loop: Index): number =>
    routine.blocks.has(loop)
      ? [...slabsOfRoutine(routine, loop).keys()].reduce((sum, buffer) => sum + hintedBytes(buffer), 0)
      : 0;
  const [outermost] = routine.free.toSorted((a, b) => bytesAlong(b) - bytesAlong(a));
  if (!outermost || bytesAlong(outermost) === 0) return routine;
  return { ...routine, free: [outermost, ...routine.free.filter((loop) => loop !== outermost)] };
}

export function slabsOf(routines: readonly Routine[], [outermost]: readonly ChainLoop[]): Slabs {
  if (outermost) {
    const stepOf = ({ buffer }: Access): Size => buffer.view?.shifts.find(({ loop }) => loop === 0)?.step ?? 0;
    return slabsAlong(routines, outermost.size, outermost.block, stepOf);
  }
  const loop = routines[0].free.find((index) => routines[0].blocks.has(index));
  return loop ? slabsOfRoutine(routines[0], loop) : new Map();
}
