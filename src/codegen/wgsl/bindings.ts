/**
 * Cuts a nest that touches more buffers than a shader can bind into several that each fit. With room for 4,
 * `y = a * b * c * d * e` becomes `t = a * b * c` and `y = t * d * e`.
 */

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
export function withinBindings(nest: LoopNest, maxBuffers: number): LoopNest[] {
  if (buffersOf(nest).length <= maxBuffers) return [nest];
  const sourcesOf = (part: Expr): number => {
    const roots = nest.reduction && [...subexpressions(part)].some(isReduced) ? [part, nest.reduction.body] : [part];
    return new Set(
      roots
        .flatMap(loadsOf)
        .flatMap(withLookups)
        .map(({ buffer }) => buffer),
    ).size;
  };
  const [best] = expressionsOf(nest)
    .flatMap((root) => [...subexpressions(root)])
    .map((part) => ({ part, sources: sourcesOf(part) }))
    .filter(({ sources }) => sources > 1 && sources < maxBuffers)
    .sort((a, b) => b.sources - a.sources);
  if (best) return extract(nest, best.part).flatMap((piece) => withinBindings(piece, maxBuffers));
  const problem = `Computing ${titleOf(nest.store.buffer)} needs ${buffersOf(nest).length} storage buffers at once`;
  throw new EinloomError('memory', `${problem}, but the device leaves ${maxBuffers}.`);
}
