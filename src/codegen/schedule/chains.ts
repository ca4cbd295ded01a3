/**
 * Runs consecutive kernels together, block by block along a loop that they all have, so that what passes between them
 * stays in the cache or in workgroup memory. This finds such chains and rewrites them for one block. A target says
 * which of them pay.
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
  /** Whether a chain could pay that begins with this kernel. */
  mayStart(kernel: LoopNest): boolean;
  /** The block sizes to try for a further loop of a chain, given the bytes of it that each index of the loop covers. */
  blocks(chain: Chain, size: Size, bytes: { readonly local: number; readonly moving: number }): readonly number[];
  /** What the chain saves over its kernels run apart, in any unit. */
  gain(chain: Chain): number;
}

const MAX_LENGTH = 12;
const MAX_LOOPS = 2;
const MAX_CANDIDATES = 5;
/** How many kernels fewer than the longest chain possible are also tried. */
const MAX_DROPPED = 2;

const has = (position: IndexMap | Access, index: Index): boolean =>
  !isAccess(position) && indicesOf([position]).includes(index);

/** Whether a block of the loop is the same kernel on shifted buffers. */
function canBlock(kernel: LoopNest, loop: Index): boolean {
  const shifts = ({ buffer, at }: Access): boolean =>
    at.every(
      (axis, k) => !has(axis, loop) || (!isPacked(buffer.dtype) && isStrided(axis as IndexMap, buffer.shape[k])),
    );
  const parts = expressionsOf(kernel).flatMap((expr) => [...subexpressions(expr)]);
  const isCounted = parts.some((part) => part.kind === 'position' && has(part.axis, loop));
  return (
    kernel.free.includes(loop) && !kernel.accumulates && !isCounted && [kernel.store, ...readsOf(kernel)].every(shifts)
  );
}

/** The one axis of an access that the loop is, if it is in no other. */
function axisAlong({ buffer, at }: Access, loop: Index): number {
  const [axis, other] = at.flatMap((position, k) => (has(position, loop) ? k : []));
  const isWhole = axis !== undefined && other === undefined && plainIndex(at[axis] as IndexMap) === loop;
  return isWhole && sameSize(buffer.shape[axis], loop.size) ? axis : -1;
}

/** A kernel's longest loops, and among equals the outermost. */
function candidates({ free }: LoopNest): Index[] {
  return [...free].sort((a, b) => hinted(b.size) - hinted(a.size)).slice(0, MAX_CANDIDATES);
}

/** For as many of the kernels as can follow the first's loop, the loop of each that reads what the others wrote. */
function follow(kernels: readonly LoopNest[], first: Index): Index[] {
  const axes = new Map<Buffer, number>();
  const loops: Index[] = [];
  for (const kernel of kernels) {
    const reads = readsOf(kernel).filter(({ buffer }) => axes.has(buffer));
    const position = reads[0]?.at[axes.get(reads[0].buffer) as number];
    const loop = loops.length === 0 ? first : position && !isAccess(position) && plainIndex(position);
    if (!loop || !canBlock(kernel, loop) || reads.some((read) => axisAlong(read, loop) !== axes.get(read.buffer)))
      break;
    loops.push(loop);
    axes.set(kernel.store.buffer, axisAlong(kernel.store, loop));
  }
  return loops;
}

function viewOf({ buffer, at }: Access, loop: Index, depth: number, views: Map<Buffer, Map<string, Buffer>>): Buffer {
  const strides = stridesOf(buffer);
  const terms = at.flatMap((axis, k) =>
    isAccess(axis)
      ? []
      : axis.terms.filter((term) => term.index === loop).map((term) => times(term.coefficient, strides[k])),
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

/** The chain with one more loop, which is `loops[k]` in kernel k. */
function blocked(chain: Chain, loops: readonly Index[], block: number): Chain {
  const locals = new Map<Buffer, Buffer>();
  const views = new Map<Buffer, Map<string, Buffer>>();
  const kernels = chain.nests.map((kernel, k): LoopNest => {
    const [loop, { store }] = [loops[k], kernel];
    if (chain.locals.includes(store.buffer)) {
      locals.set(store.buffer, { ...store.buffer, shape: store.buffer.shape.with(axisAlong(store, loop), block) });
    }
    const within = { name: loop.name, size: block };
    const replacement = new Map([[loop, block > 1 ? plain(within) : affine([])]]);
    const move = (access: Access): Access => ({
      buffer: locals.get(access.buffer) ?? viewOf(access, loop, chain.loops.length, views),
      at: access.at.map((axis) => (isAccess(axis) ? move(axis) : substitute(axis, replacement))),
    });
    const free = kernel.free.flatMap((index) => (index !== loop ? index : block > 1 ? within : []));
    return { ...mapAccesses(kernel, move), free };
  });
  const added = { name: loops[0].name, size: loops[0].size, block };
  return { originals: chain.originals, nests: kernels, loops: [...chain.loops, added], locals: [...locals.values()] };
}

/** How many bytes of a chain's buffers go with each index of a loop. */
function bytesAlong(chain: Chain, loops: readonly Index[]): { local: number; moving: number } {
  const moved = chain.nests.flatMap((kernel, k) =>
    [kernel.store, ...readsOf(kernel)]
      .filter(({ at }) => at.some((axis) => has(axis, loops[k])))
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

/** The kernels from `start` on that depend on the first, up to one that overwrites state, which nothing may pass. */
function dependants(kernels: readonly LoopNest[], start: number): LoopNest[] {
  const found: LoopNest[] = [];
  for (const kernel of kernels.slice(start, start + 2 * MAX_LENGTH)) {
    if (kernel.store.buffer.role === 'state' || found.length === MAX_LENGTH) break;
    const isFed = readsOf(kernel).some(({ buffer }) => found.some(({ store }) => store.buffer === buffer));
    if (found.length === 0 || isFed) found.push(kernel);
  }
  return found;
}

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
    const kernels = run.slice(0, length);
    const isLocal = (buffer: Buffer): boolean =>
      buffer.role === 'intermediate' && (readers.get(buffer)?.every(([reader]) => kernels.includes(reader)) ?? false);
    const locals = kernels.map(({ store }) => store.buffer).filter(isLocal);
    const fitting = blockings({ originals: kernels, nests: kernels, loops: [], locals }, policy).filter((chain) =>
      chain.locals.every((buffer) => typeof bytesOf(buffer) === 'number'),
    );
    const [best] = fitting.map((chain) => ({ chain, gain: policy.gain(chain) })).sort((a, b) => b.gain - a.gain);
    if (best?.gain > 0) return best.chain;
  }
  return undefined;
}

/** Every kernel, in running order, as part of a chain. One that stays apart is a chain of one, with no loops. */
export function formChains(all: readonly LoopNest[], policy: ChainPolicy): Chain[] {
  const readers = readersOf(all);
  const apart = (kernel: LoopNest): Chain => ({ originals: [kernel], nests: [kernel], loops: [], locals: [] });
  const chains: Chain[] = [];
  for (let at = 0; at < all.length; ) {
    const run = all[at].phase === 'run' && policy.mayStart(all[at]) ? dependants(all, at) : [];
    const chain = (run.length > 1 && bestChain(run, readers, policy)) || apart(all[at]);
    const end = all.indexOf(chain.originals[chain.originals.length - 1], at) + 1;
    // What lies between a chain's kernels does not depend on them, and so can go first.
    chains.push(
      ...all.slice(at, end).flatMap((kernel) => (chain.originals.includes(kernel) ? [] : apart(kernel))),
      chain,
    );
    at = end;
  }
  return chains;
}
