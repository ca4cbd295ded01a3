/**
 * Loop fusion between nests. A *chain* is a few consecutive nests that run together, block by block along a loop that
 * they all have, so that what passes between them stays in the cache or in workgroup memory:
 *
 *     t[b, r] = sum[i](x[b, i] * u[i, r]);  y[b, o] = sum[r](t[b, r] * v[r, o])
 *     for each block of 64 rows b:  t[64, r] = ...;  y[block, o] = ...
 *
 * `t` is then *local*, and only as large as one block. The other buffers are reached through *views*, which move with
 * the block. This file finds the possible chains and rewrites them for one block. A target says which of them pay.
 */

import { isPacked } from '../../base/dtype.js';
import {
  affine,
  type Index,
  type IndexMap,
  indicesOf,
  isStrided,
  plain,
  plainIndex,
  substitute,
} from '../../ir/index-map.js';
import { hinted, plus, type Size, sameSize, times } from '../../ir/size.js';
import {
  type Access,
  type Buffer,
  baseOf,
  bytesOf,
  expressionsOf,
  hintedBytes,
  isAccess,
  type LoopNest,
  mapAccesses,
  readersOf,
  readsOf,
  stridesOf,
  subexpressions,
} from '../loop-nest.js';
import { type BlockedLoop, blockCount } from './blocks.js';

/** The last block of a loop starts early enough to be whole, and so repeats a little work. */
export interface ChainLoop extends BlockedLoop {
  readonly name: string;
}

export interface Chain {
  readonly originals: readonly LoopNest[];
  /** For one block. They reach other buffers through views, which move with the loops. */
  readonly nests: readonly LoopNest[];
  readonly loops: readonly ChainLoop[];
  /** The intermediates that never leave the chain, each as large as one block needs. */
  readonly locals: readonly Buffer[];
}

export interface ChainPolicy {
  /** Whether a chain could pay that begins with this nest. */
  mayStart(nest: LoopNest): boolean;
  /** The block sizes to try for a further loop of a chain, given the bytes of it that each index of the loop covers. */
  blocks(chain: Chain, size: Size, bytes: { readonly local: number; readonly moving: number }): readonly number[];
  /** What the chain saves over its nests run apart, in any unit. */
  gain(chain: Chain): number;
}

/** The most nests in a chain. */
const MAX_LENGTH = 12;
/** The most loops that a chain is blocked along. */
const MAX_LOOPS = 2;
/** How many loops of its first nest a chain is tried along. */
const MAX_CANDIDATES = 5;
/** How many nests fewer than the longest chain possible are also tried. */
const MAX_DROPPED = 2;

const movesWith = (position: IndexMap | Access, index: Index): boolean =>
  !isAccess(position) && indicesOf([position]).includes(index);

/** Whether a block of the loop is the same nest on shifted buffers. */
function canBlock(nest: LoopNest, loop: Index): boolean {
  const shifts = ({ buffer, at }: Access): boolean =>
    at.every(
      (position, axis) =>
        !movesWith(position, loop) || (!isPacked(buffer.dtype) && isStrided(position as IndexMap, buffer.shape[axis])),
    );
  const parts = expressionsOf(nest).flatMap((expr) => [...subexpressions(expr)]);
  const isCounted = parts.some((part) => part.kind === 'position' && movesWith(part.axis, loop));
  return nest.free.includes(loop) && !nest.accumulates && !isCounted && [nest.store, ...readsOf(nest)].every(shifts);
}

/** The one axis of an access that the loop is, if it is in no other. */
function axisAlong({ buffer, at }: Access, loop: Index): number {
  const [axis, other] = at.flatMap((position, k) => (movesWith(position, loop) ? k : []));
  const isWhole = axis !== undefined && other === undefined && plainIndex(at[axis] as IndexMap) === loop;
  return isWhole && sameSize(buffer.shape[axis], loop.size) ? axis : -1;
}

/** A nest's longest loops, and among equals the outermost. */
function candidates({ free }: LoopNest): Index[] {
  return [...free].sort((a, b) => hinted(b.size) - hinted(a.size)).slice(0, MAX_CANDIDATES);
}

/** Follows a loop of the first nest through the buffers that link the nests, and gives its counterpart in each. */
function follow(nests: readonly LoopNest[], first: Index): Index[] {
  const axes = new Map<Buffer, number>();
  const loops: Index[] = [];
  for (const nest of nests) {
    const reads = readsOf(nest).filter(({ buffer }) => axes.has(buffer));
    const position = reads[0]?.at[axes.get(reads[0].buffer) as number];
    const loop = loops.length === 0 ? first : position && !isAccess(position) && plainIndex(position);
    if (!loop || !canBlock(nest, loop) || reads.some((read) => axisAlong(read, loop) !== axes.get(read.buffer))) break;
    loops.push(loop);
    axes.set(nest.store.buffer, axisAlong(nest.store, loop));
  }
  return loops;
}

/** The buffer of an access, as a view that moves with the loop at this depth of the chain. */
function viewOf({ buffer, at }: Access, loop: Index, depth: number, views: Map<Buffer, Map<string, Buffer>>): Buffer {
  const strides = stridesOf(buffer);
  const terms = at.flatMap((position, axis) =>
    isAccess(position)
      ? []
      : position.terms.filter((term) => term.index === loop).map((term) => times(term.coefficient, strides[axis])),
  );
  if (terms.length === 0) return buffer;
  const step = terms.reduce(plus);
  const known = views.get(buffer) ?? new Map<string, Buffer>();
  const key = JSON.stringify(step);
  const shifts = [...(buffer.view?.shifts ?? []), { loop: depth, step }];
  if (!known.has(key))
    known.set(key, { ...buffer, role: 'view', isFixed: false, view: { of: baseOf(buffer), shifts } });
  views.set(buffer, known);
  return known.get(key) as Buffer;
}

/** The chain with one more loop, which is `loops[k]` in nest k. */
function blocked(chain: Chain, loops: readonly Index[], block: number): Chain {
  const locals = new Map<Buffer, Buffer>();
  const views = new Map<Buffer, Map<string, Buffer>>();
  const nests = chain.nests.map((nest, k): LoopNest => {
    const loop = loops[k];
    const { store } = nest;
    if (chain.locals.includes(store.buffer)) {
      locals.set(store.buffer, { ...store.buffer, shape: store.buffer.shape.with(axisAlong(store, loop), block) });
    }
    const within = { name: loop.name, size: block };
    const replacement = new Map([[loop, block > 1 ? plain(within) : affine([])]]);
    const move = (access: Access): Access => ({
      buffer: locals.get(access.buffer) ?? viewOf(access, loop, chain.loops.length, views),
      at: access.at.map((position) => (isAccess(position) ? move(position) : substitute(position, replacement))),
    });
    const free = nest.free.flatMap((index) => (index !== loop ? index : block > 1 ? within : []));
    return { ...mapAccesses(nest, move), free };
  });
  const added = { name: loops[0].name, size: loops[0].size, block };
  return { originals: chain.originals, nests, loops: [...chain.loops, added], locals: [...locals.values()] };
}

/** How many bytes of a chain's buffers go with each index of a loop. */
function bytesAlong(chain: Chain, loops: readonly Index[]): { local: number; moving: number } {
  const moved = chain.nests.flatMap((nest, k) =>
    [nest.store, ...readsOf(nest)]
      .filter(({ at }) => at.some((position) => movesWith(position, loops[k])))
      .map(({ buffer }) => buffer),
  );
  const share = (buffer: Buffer): number =>
    (buffer.view?.shifts ?? []).reduce(
      (bytes, { loop }) => bytes / blockCount([chain.loops[loop]]),
      hintedBytes(buffer),
    );
  const each = (buffers: Iterable<Buffer>): number =>
    [...buffers].reduce((sum, buffer) => sum + share(buffer), 0) / hinted(loops[0].size);
  return { local: each(chain.locals), moving: each(new Set(moved)) };
}

/** The chain as it is, and each way to block it further. */
function blockings(chain: Chain, policy: ChainPolicy): Chain[] {
  if (chain.loops.length === MAX_LOOPS || chain.loops.some(({ block }) => block > 1)) return [chain];
  const deeper = candidates(chain.nests[0]).flatMap((first) => {
    const loops = follow(chain.nests, first);
    if (loops.length < chain.nests.length || hinted(first.size) < 2) return [];
    // An open loop may be shorter than any block but 1.
    const sizes = policy
      .blocks(chain, first.size, bytesAlong(chain, loops))
      .filter((block) => block === 1 || typeof first.size === 'number');
    return [...new Set(sizes)].flatMap((block) => blockings(blocked(chain, loops, block), policy));
  });
  return [chain, ...deeper];
}

/** The nests from `start` on that depend on the first, up to one that nothing may pass. */
function dependents(nests: readonly LoopNest[], start: number): LoopNest[] {
  const found: LoopNest[] = [];
  for (const nest of nests.slice(start, start + 2 * MAX_LENGTH)) {
    const overwrites = nest.store.buffer.role === 'state' || nest.store.buffer.role === 'carry';
    const runsAlike = !nest.condition && nest.repeats?.at(-1) === nests[start].repeats?.at(-1);
    if (overwrites || !runsAlike || found.length === MAX_LENGTH) break;
    const isFed = readsOf(nest).some(({ buffer }) => found.some(({ store }) => store.buffer === buffer));
    if (found.length === 0 || isFed) found.push(nest);
  }
  return found;
}

/** The longest chain from the start of `run` that pays, in its best blocking. */
function bestChain(
  run: readonly LoopNest[],
  readers: ReadonlyMap<Buffer, [LoopNest, Access][]>,
  policy: ChainPolicy,
): Chain | undefined {
  const reaches = [run.length, ...candidates(run[0]).map((first) => follow(run, first).length)];
  const lengths = new Set(
    reaches.flatMap((reach) => Array.from({ length: MAX_DROPPED + 1 }, (_, dropped) => reach - dropped)),
  );
  for (const length of [...lengths].filter((count) => count > 1).sort((a, b) => b - a)) {
    const nests = run.slice(0, length);
    const isLocal = (buffer: Buffer): boolean =>
      buffer.role === 'intermediate' && (readers.get(buffer)?.every(([reader]) => nests.includes(reader)) ?? false);
    const locals = nests.map(({ store }) => store.buffer).filter(isLocal);
    const fitting = blockings({ originals: nests, nests, loops: [], locals }, policy).filter((chain) =>
      chain.locals.every((buffer) => typeof bytesOf(buffer) === 'number'),
    );
    const [best] = fitting.map((chain) => ({ chain, gain: policy.gain(chain) })).sort((a, b) => b.gain - a.gain);
    if (best?.gain > 0) return best.chain;
  }
  return undefined;
}

/** Every nest, in running order, as part of a chain. One that stays apart is a chain of one, with no loops. */
export function formChains(all: readonly LoopNest[], policy: ChainPolicy): Chain[] {
  const readers = readersOf(all);
  const apart = (nest: LoopNest): Chain => ({ originals: [nest], nests: [nest], loops: [], locals: [] });
  const chains: Chain[] = [];
  for (let at = 0; at < all.length; ) {
    const run = all[at].phase === 'run' && policy.mayStart(all[at]) ? dependents(all, at) : [];
    const chain = (run.length > 1 && bestChain(run, readers, policy)) || apart(all[at]);
    const end = all.indexOf(chain.originals[chain.originals.length - 1], at) + 1;
    // What lies between a chain's nests does not depend on them, and so can go first.
    chains.push(...all.slice(at, end).flatMap((nest) => (chain.originals.includes(nest) ? [] : apart(nest))), chain);
    at = end;
  }
  return chains;
}
