/** Stores that add many terms to one element, as a scatter does. In f32 such a total drifts, and stalls at 2^24. */
import { groupMembers, type Index, type IndexMap, volume } from '../../ir/index-map.js';
import { atMost, hinted, type Size } from '../../ir/size.js';
import { isAccess, type LoopNest } from '../loop-nest.js';

/** Up to this many terms may be added to an element in f32. */
const MAX_COLLISIONS = 4096;

/** Indices whose values follow from the position along an axis, given those of the other indices. */
function determinedBy(map: IndexMap, size: Size): Index[] {
  const { terms, modulo } = map;
  const wrapsOnce = terms.filter(
    ({ index, coefficient }) =>
      modulo === undefined || (Math.abs(hinted(coefficient)) === 1 && atMost(index.size, modulo)),
  );
  const longestFirst = wrapsOnce.map(({ index }) => index).sort((a, b) => hinted(b.size) - hinted(a.size));
  return groupMembers(map, size) ?? longestFirst.slice(0, 1);
}

/** Whether a nest may add more terms to one element than f32 can take. Any open size may be that large. */
export function collidesOften({ accumulates, free, store: { buffer, at } }: LoopNest): boolean {
  if (!accumulates || buffer.dtype !== 'f32') return false;
  const determined = at.flatMap((position, axis) =>
    isAccess(position) ? [] : determinedBy(position, buffer.shape[axis]),
  );
  return !atMost(volume(free.filter((index) => !determined.includes(index))), MAX_COLLISIONS);
}
