/**
 * Chooses each intermediate's *layout*: the order of its axes in memory. Inputs and outputs are row-major, but `t[b, r]`
 * may as well be stored by columns, if vectors then run along `b` in the nest that writes it and in those that read it.
 * A few layouts that suit the writer or the heaviest reader are tried, and the target's cost function picks one.
 */
import type { Index } from '../../ir/index-map.js';
import { hinted } from '../../ir/size.js';
import {
  type Access,
  type Buffer,
  factorsOf,
  indicesOfAccess,
  isAccess,
  type LoopNest,
  loadsOf,
  readersOf,
  readsOf,
  timesRun,
  workOf,
} from '../loop-nest.js';
import { addressOf } from './strided.js';

/** Below this much work a nest takes less time than choosing its layout would. Those of `bind` run only once. */
const MIN_WORK = { run: 2 ** 13, bind: 2 ** 21 };
/** Nor is it worth choosing for the lightest nests of a program, which together do this share of its work. */
const NEGLIGIBLE_SHARE = 1e-3;
/** How many of a buffer's readers have a say. */
const MAX_READERS = 3;

type Layout = readonly number[];

const totalWork = (nest: LoopNest): number => timesRun(nest) * workOf(nest);

/** The work of the heaviest among the negligible nests. */
function negligibleWork(nests: readonly LoopNest[]): number {
  const works = nests.flatMap((nest) => (nest.phase === 'run' ? totalWork(nest) : [])).sort((a, b) => a - b);
  let allowance = NEGLIGIBLE_SHARE * works.reduce((total, work) => total + work, 0);
  let heaviest = 0;
  for (const work of works) {
    allowance -= work;
    if (allowance < 0) break;
    heaviest = work;
  }
  return heaviest;
}

function hasChoiceOfLayout(buffer: Buffer): boolean {
  return buffer.role === 'intermediate' && buffer.shape.filter((size) => size !== 1).length > 1;
}

/** The index that moves fastest along each axis of an access. */
function axisIndices({ at }: Access): (Index | undefined)[] {
  return at.map((position) =>
    isAccess(position)
      ? undefined
      : [...position.terms].sort((a, b) => hinted(a.coefficient) - hinted(b.coefficient))[0]?.index,
  );
}

/** Sorts axes by falling rank, a list of numbers compared in turn. Open axes go outermost, to keep strides constant. */
function layoutBy(access: Access, rank: (index: Index) => number[]): Layout {
  const ranks = axisIndices(access).map((index, axis) => {
    const isOpen = typeof access.buffer.shape[axis] !== 'number';
    return index ? [0, Number(isOpen), ...rank(index)] : [1];
  });
  const compare = (a: number, b: number): number => ranks[b].reduce((sign, value, k) => sign || value - ranks[a][k], 0);
  return ranks.map((_, axis) => axis).sort(compare);
}

function strideIn(access: Access): (index: Index) => number {
  const { strides } = addressOf(access);
  return (index) => Math.abs(hinted(strides.get(index) ?? 0));
}

/** For each operand of the writer: its own indices innermost and in its own order, so that vectors run along both. */
function writerLayouts(writer: LoopNest): Layout[] {
  const sides = (
    writer.reduction ? factorsOf(writer.reduction).map(loadsOf) : loadsOf(writer.value).map((load) => [load])
  )
    .flatMap((loads) => loads.slice(0, 1))
    .slice(0, 2);
  if (sides.length === 0) return [writer.store.buffer.layout];
  return sides.flatMap((side, at) => {
    const own = strideIn(side);
    const other = strideIn(sides[1 - at] ?? side);
    const batchOutermost = (index: Index): number[] => [
      own(index) ? Number(other(index) > 0) * 2 : 1,
      own(index) || other(index),
    ];
    const followsOperand = (index: Index): number[] => [Number(own(index) === 0), own(index) || other(index)];
    return [layoutBy(writer.store, batchOutermost), layoutBy(writer.store, followsOperand)];
  });
}

/** The reader's summed indices innermost, and then its free ones innermost, in the order of its store. */
function readerLayouts(reader: LoopNest, access: Access): Layout[] {
  const stored = strideIn(reader.store);
  const partner = readsOf(reader).find(
    (other) => other !== access && indicesOfAccess(other).some((index) => !stored(index)),
  );
  const summed = partner ? strideIn(partner) : (): number => 0;
  const rank = (index: Index, outer: boolean): number[] => [
    Number(stored(index) > 0 === outer),
    stored(index) || summed(index),
  ];
  return [true, false].map((outer) => layoutBy(access, (index) => rank(index, outer)));
}

function distinct(layouts: readonly Layout[]): Layout[] {
  return [...new Map(layouts.map((layout) => [layout.join(), layout])).values()];
}

/** Leaves the buffer in the cheapest of the layouts, the first among equals, and gives that cost. */
function keepCheapest(buffer: Buffer, layouts: readonly Layout[], cost: () => number): number {
  let best = { layout: buffer.layout, cost: Number.POSITIVE_INFINITY };
  for (const layout of distinct(layouts)) {
    buffer.layout = layout;
    const candidate = { layout, cost: cost() };
    if (candidate.cost < best.cost) best = candidate;
  }
  buffer.layout = best.layout;
  return best.cost;
}

/** One pass in running order, looking one step ahead: a reader is judged by the best that it can then do itself. */
export function chooseLayouts(nests: readonly LoopNest[], cost: (nest: LoopNest) => number): void {
  const readers = readersOf(nests);
  const negligible = negligibleWork(nests);
  const bestCost = (reader: LoopNest): number => {
    const { buffer } = reader.store;
    return hasChoiceOfLayout(buffer) ? keepCheapest(buffer, writerLayouts(reader), () => cost(reader)) : cost(reader);
  };
  for (const writer of nests) {
    const { buffer } = writer.store;
    const heaviest = (readers.get(buffer) ?? []).sort(([a], [b]) => totalWork(b) - totalWork(a)).slice(0, MAX_READERS);
    if (!hasChoiceOfLayout(buffer) || heaviest.length === 0) continue;
    const phase = heaviest.some(([reader]) => reader.phase === 'run') ? 'run' : 'bind';
    if (totalWork(writer) + totalWork(heaviest[0][0]) < MIN_WORK[phase]) continue;
    const isLight = totalWork(writer) < negligible;
    if (isLight && totalWork(heaviest[0][0]) < negligible) continue;
    // A small operand has little say in how its reader writes, so one look ahead serves all its layouts.
    if (isLight) for (const [reader] of heaviest) bestCost(reader);
    const readerCost = isLight ? cost : bestCost;
    const layouts = [...writerLayouts(writer), ...readerLayouts(...heaviest[0])];
    const ownCost = (): number => (writer.phase === heaviest[0][0].phase ? cost(writer) : 0);
    keepCheapest(buffer, layouts, () => heaviest.reduce((total, [reader]) => total + readerCost(reader), ownCost()));
  }
}
