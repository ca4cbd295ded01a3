/**
 * Chooses how a loop nest uses the registers. In goes a nest whose buffers have their layouts; out come the loop that
 * vectors run along, their width, the *tile* (how many indices of each loop one step covers) and the operands to pack.
 * Each plausible choice is costed by `cost.ts`, and the cheapest wins.
 *
 *     y[i, j] = sum[k](a[i, k] * b[k, j])    vectors along j; a tile of 6 x 8 sums, held in 12 registers; b is packed
 *     y[i] = sum[k](a[i, k] * v[k])          vectors along k; a tile of 4 dot products
 *
 * So a matrix product, a matrix-vector product and a batch of tiny matrices are all outcomes of this one choice.
 */
import { BYTES } from '../../base/dtype.js';
import type { Index } from '../../ir/index-map.js';
import { factorsOf, type LoopNest, readsOf } from '../loop-nest.js';
import { type Address, continues, joinLoops, type Loops, loopsOf, strideOf } from '../schedule/strided.js';
import { type Candidate, type Estimate, estimate, type Work } from './cost.js';
import { fitsRegisters, type Machine } from './machine.js';
import { extentOf, isAlternating, operandOf, roleOf, unitLoop, volumeOf } from './operands.js';

export interface Tiling extends Candidate, Work, Estimate {}

/** Enough independent sums to hide the latency of two multiply-adds a cycle. */
const CHAINS = 8;
/** A machine with this many registers also tries tiles three and four vectors wide, and up to MAX_ROWS tall. */
const MANY_REGISTERS = 24;
const MAX_ROWS = 12;
/** Blocks of dot products, largest first. */
const DOT_TILES = [
  [4, 5],
  [3, 3],
];
/** In vectors. */
const TILE_WIDTHS = [1, 2, 3, 4, 6, 8];
/** A loop of this many vectors loses little to a ragged edge; one of LONG_VECTOR_LOOP gains nothing from being longer. */
const MANY_VECTORS = 12;
const LONG_VECTOR_LOOP = 32;
/** A taller tile is passed over only for one that takes less than this share of its time. */
const CLEAR_GAIN = 0.99;
/** Sums this short are written out in full. */
const SHORT_SUM = 4;
/** Above this many instructions, an elementwise body gains nothing from being unrolled. */
const LONG_BODY = 12;

/** The loop that vectors run along, among loops of which some may have been joined to make it. */
type VectorLoop = readonly [Loops, Index | undefined];

function workOf(nest: LoopNest, { addresses }: Loops): Work {
  const factors = nest.reduction ? factorsOf(nest.reduction).map((factor) => operandOf(factor, addresses)) : [];
  return { factors, epilogue: operandOf(nest.value, addresses), store: nest.store };
}

/** Ways to make a vector loop out of several short ones that have the same role. */
function joinedChoices(loops: Loops, role: readonly Index[], stored: Address, lanes: number): VectorLoop[] {
  const members = role.filter((loop) => typeof loop.size === 'number' && !loops.pinned.has(loop));
  if (members.length < 2 || extentOf(members[members.length - 1]) % (2 * lanes) === 0) return [];
  const innermost = (least: number): number => members.findLastIndex((_, at) => volumeOf(members.slice(at)) >= least);
  const contiguous = members.findLastIndex((loop, at) => at === 0 || !continues(stored, members[at - 1], loop));
  const starts = [
    innermost(2 * lanes),
    innermost(LONG_VECTOR_LOOP * lanes),
    Math.max(contiguous, innermost(LONG_VECTOR_LOOP * lanes)),
  ];
  return [...new Set(starts.map((start) => Math.max(0, start)))]
    .filter((start) => start < members.length - 1)
    .map((start) => joinLoops(loops, members.slice(start)));
}

function vectorChoices(loops: Loops, { factors, store }: Work, lanes: number): VectorLoop[] {
  const all = [...loops.free, ...loops.summed];
  if (all.length === 0) return [[loops, undefined]];
  const addresses = [...loops.addresses.values()];
  const single = new Set(all.filter((loop) => addresses.some((address) => strideOf(address, loop) === 1)).reverse());
  const joined: VectorLoop[] = [];
  for (const role of new Set(loops.free.map((loop) => roleOf(loop, factors)))) {
    const members = loops.free.filter((loop) => roleOf(loop, factors) === role);
    single.add(members[members.length - 1]);
    single.add(members.reduce((longest, loop) => (extentOf(loop) >= extentOf(longest) ? loop : longest)));
    joined.push(...joinedChoices(loops, members, loops.addresses.get(store) as Address, lanes));
  }
  const alternates = (loop: Index): boolean => addresses.some((address) => isAlternating(address, loop));
  for (const loop of loops.summed.filter(alternates)) single.add(loop);
  single.add(all[all.length - 1]);
  return [...[...single].map((loop): VectorLoop => [loops, loop]), ...joined];
}

/** Spreads up to `most` rows over some loops, given outermost first, so that the least is wasted on ragged edges. */
function chooseRows(loops: readonly Index[], most: number, vectors: number): [Index, number][] {
  const cost = (rows: number): number => (rows === 0 ? 0 : Math.max(rows * vectors, CHAINS) + vectors / 2);
  let best = { rows: [] as [Index, number][], cost: cost(1) };
  const consider = (whole: [Index, number][], loop: Index): void => {
    const held = volumeOf(whole.map(([index]) => index));
    const extent = extentOf(loop);
    for (let count = Math.min(extent, Math.floor(most / held)); count > 1; count--) {
      const each = (Math.floor(extent / count) * cost(held * count) + cost(held * (extent % count))) / (held * extent);
      if (each < best.cost * CLEAR_GAIN) best = { rows: [...whole, [loop, count]], cost: each };
    }
  };
  const whole: [Index, number][] = [];
  for (const loop of [...loops].reverse()) {
    if (whole.length > 0) consider(whole, loop);
    consider([], loop);
    const isShort = typeof loop.size === 'number' && 2 * volumeOf([...whole.map(([index]) => index), loop]) <= most;
    if (isShort) whole.push([loop, extentOf(loop)]);
  }
  return best.rows;
}

function rowsFitting(vectors: number, machine: Machine): number {
  const mostRows = machine.registers >= MANY_REGISTERS ? MAX_ROWS : CHAINS;
  let rows = 1;
  while (fitsRegisters(machine, rows + 1, vectors) && rows < mostRows) rows++;
  return rows;
}

/** Sums held in vectors along a free loop, and rows along the loops that reuse what those vectors load. */
function productTiles(
  loops: Loops,
  vector: Index,
  lanes: number,
  { factors }: Work,
  machine: Machine,
): Map<Index, number>[] {
  const others = loops.free.filter((loop) => loop !== vector);
  const sharing = others.filter((loop) =>
    factors.some((factor) => factor.loops.has(vector) && !factor.loops.has(loop)),
  );
  const available = Math.ceil(extentOf(vector) / lanes);
  const widths = TILE_WIDTHS.filter((vectors) => vectors <= available && fitsRegisters(machine, 1, vectors));
  const widest = widths.findLast((vectors) => rowsFitting(vectors, machine) >= volumeOf(sharing)) ?? 1;
  const options = new Set([Math.max(widest, Math.min(2 * machine.pairing, available))]);
  if (available % 2 === 1 && available < MANY_VECTORS && available > 1) options.add(3);
  if (machine.registers >= MANY_REGISTERS) for (const vectors of [3, 4]) options.add(Math.min(vectors, available));
  if (roleOf(vector, factors) === 'both' && sharing.length > 1) options.add(1);
  return [...options].map((vectors) => {
    // With too few rows to hide the latency, loops that share nothing give rows too.
    const needsRows = volumeOf(sharing) * vectors < CHAINS / 2;
    const most = vectors === 1 && roleOf(vector, factors) === 'both' ? CHAINS + 1 : rowsFitting(vectors, machine);
    const rows = chooseRows(
      needsRows ? [...others.filter((loop) => !sharing.includes(loop)), ...sharing] : sharing,
      most,
      vectors,
    );
    return new Map([...rows, [vector, vectors * lanes]]);
  });
}

/** Vectors along the sum: a small block of dot products, with several sums for each if there are too few. */
function dotTile(loops: Loops, vector: Index, lanes: number, { factors }: Work, machine: Machine): Map<Index, number> {
  const sides = ['first', 'second']
    .map((role) => loops.free.filter((loop) => roleOf(loop, factors) === role))
    .filter((side) => side.length);
  const sideLimits = DOT_TILES.find(([rows, columns]) => fitsRegisters(machine, rows, columns)) ?? [2, 4];
  const rows =
    sides.length === 2
      ? sides.flatMap((side, at) => chooseRows(side, sideLimits[at], sideLimits[1 - at]))
      : chooseRows(sides[0] ?? loops.free, CHAINS / 2, 2);
  const dots = rows.reduce((total, [, count]) => total * count, 1);
  // Each further sum of a dot product loads its own vectors too.
  const most = machine.loadsFirst && dots > 2 ? 1 : Math.floor(CHAINS / dots);
  const vectors = Math.min(most, Math.floor(extentOf(vector) / (4 * lanes)), 4);
  return new Map([...rows, [vector, Math.max(1, vectors) * lanes]]);
}

/** Without a sum a tile only unrolls, and makes square blocks of what has to be transposed. */
export function streamTile(
  addresses: Iterable<Address>,
  vector: Index,
  lanes: number,
  instructions: number,
): Map<Index, number> {
  const across = [...addresses].map((address) => unitLoop(address, vector)).find(Boolean);
  if (across)
    return new Map([
      [across, lanes],
      [vector, lanes],
    ]);
  return new Map([[vector, lanes * (instructions > LONG_BODY ? 1 : 4)]]);
}

function unrollSums(tile: Map<Index, number>, { summed }: Loops, machine: Machine): void {
  const loop = summed.at(-1);
  if (!loop || typeof loop.size !== 'number' || loop.size > SHORT_SUM) return;
  if (!machine.loadsFirst || summed.length === 1) tile.set(loop, loop.size);
}

/** Where vectors fill every other element of the result, half of a tile's vectors go to the elements in between. */
function withBothParts(tile: Map<Index, number>, store: Address, vector: Index, lanes: number): Map<Index, number> {
  const between = isAlternating(store, vector) && unitLoop(store, vector);
  if (!between || tile.has(between)) return tile;
  const vectors = (tile.get(vector) as number) / lanes;
  return new Map([[between, 2], ...tile, [vector, Math.max(1, Math.floor(vectors / 2)) * lanes]]);
}

function tilesFor([loops, vector]: VectorLoop, lanes: number, work: Work, machine: Machine): Map<Index, number>[] {
  if (!vector) return [new Map()];
  if (work.factors.length === 0)
    return [streamTile(loops.addresses.values(), vector, lanes, work.epilogue.instructions)];
  if (loops.summed.includes(vector)) return [dotTile(loops, vector, lanes, work, machine)];
  const store = loops.addresses.get(work.store) as Address;
  const tiles = productTiles(loops, vector, lanes, work, machine).map((tile) =>
    withBothParts(tile, store, vector, lanes),
  );
  for (const tile of tiles) unrollSums(tile, loops, machine);
  return tiles;
}

function chooseTiling(nest: LoopNest, machine: Machine): Tiling {
  const unjoined = loopsOf(nest);
  const unjoinedWork = workOf(nest, unjoined);
  let best: Tiling | undefined;
  for (const vectorBytes of machine.vectorBytes) {
    const lanes = vectorBytes / BYTES[nest.dtype];
    for (const choice of vectorChoices(unjoined, unjoinedWork, lanes)) {
      const [loops, vector] = choice;
      const work = loops === unjoined ? unjoinedWork : workOf(nest, loops);
      const isPaired = machine.pairing > 1 && work.factors.length === 2 && loops.free.includes(vector as Index);
      for (const tile of tilesFor(choice, lanes, work, machine)) {
        const candidate = { machine, loops, vector, vectorBytes, lanes, tile, isPaired };
        const outcome = estimate(work, candidate);
        if (!best || outcome.cycles < best.cycles) best = { ...candidate, ...work, ...outcome };
      }
    }
  }
  return best as Tiling;
}

/** The best tiling of a nest, with its buffers laid out as they now are. */
export type Tiler = (nest: LoopNest) => Tiling;

/** Choosing layouts asks about the same nest again and again, and this is most of the time that compiling takes. */
export function tilerFor(machine: Machine): Tiler {
  const known = new Map<LoopNest, { layouts: () => string; tilings: Map<string, Tiling> }>();
  return (nest) => {
    let entry = known.get(nest);
    if (!entry) {
      const accesses = [nest.store, ...readsOf(nest)];
      entry = { layouts: () => accesses.map(({ buffer }) => buffer.layout).join(' '), tilings: new Map() };
      known.set(nest, entry);
    }
    const key = entry.layouts();
    if (!entry.tilings.has(key)) entry.tilings.set(key, chooseTiling(nest, machine));
    return entry.tilings.get(key) as Tiling;
  };
}
