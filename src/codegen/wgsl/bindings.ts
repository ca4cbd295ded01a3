/** Cuts kernels that touch more buffers than a target can bind at once. */

import { EinloomError } from '../../base/errors.js';
import {
  buffersOf,
  type Expr,
  expressionsOf,
  type LoopNest,
  loadsOf,
  subexpressions,
  titleOf,
  withLookups,
} from '../loop-nest.js';
import { extract, isReduced } from '../schedule/extract.js';

/** Stores the part that reads the most buffers and still fits, until the rest fits too. */
export function withinBindings(kernel: LoopNest, most: number): LoopNest[] {
  if (buffersOf(kernel).length <= most) return [kernel];
  const sourcesOf = (part: Expr): number => {
    const roots =
      kernel.reduction && [...subexpressions(part)].some(isReduced) ? [part, kernel.reduction.body] : [part];
    return new Set(
      roots
        .flatMap(loadsOf)
        .flatMap(withLookups)
        .map(({ buffer }) => buffer),
    ).size;
  };
  const [best] = expressionsOf(kernel)
    .flatMap((root) => [...subexpressions(root)])
    .map((part) => ({ part, sources: sourcesOf(part) }))
    .filter(({ sources }) => sources > 1 && sources < most)
    .sort((a, b) => b.sources - a.sources);
  if (best) return extract(kernel, best.part).flatMap((piece) => withinBindings(piece, most));
  const problem = `Computing ${titleOf(kernel.store.buffer)} needs ${buffersOf(kernel).length} storage buffers at once`;
  throw new EinloomError('memory', `${problem}, but the device leaves ${most}.`);
}
