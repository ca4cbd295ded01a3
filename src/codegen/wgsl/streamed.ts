/**
 * Nests whose threads load their operands straight from memory: elementwise work, reductions, and products with a
 * vector or with small matrices. A thread keeps a small tile of results in registers, which share what they can of
 * its loads.
 */

import { volume } from '../../ir/index-map.js';
import type { Reduction } from '../loop-nest.js';
import { Evaluator, type NestContext } from './evaluator.js';
import { type Counters, clamped, decompose, divide, inRange } from './indexing.js';
import { add, type Integer, sampleOf, scaled, shifted, ZERO } from './integers.js';
import { QUAD_BYTES, WORD_BYTES } from './memory.js';
import type { Condition } from './shader.js';
import { type Streamed, TREE_RADIX, tileLoops } from './streaming.js';
import { combine, forEachStep, type GuardedTerm, identity, termsIn } from './sums.js';
import { valueTypeOf } from './whole-numbers.js';

/** The counters of each result, or of the first of each quad, in one tile. */
function pointsOf({ shader, loops }: NestContext, strategy: Streamed, tile: Integer): Counters[] {
  const corner = decompose(shader, tile, tileLoops(strategy));
  let points: Counters[] = [new Map()];
  for (const [at, loop] of loops.free.entries()) {
    const first = scaled(corner[at], strategy.unrolled[at]);
    const step = loop === strategy.quad ? 4 : 1;
    const offsets = Array.from({ length: strategy.unrolled[at] / step }, (_, k) => k * step);
    points = points.flatMap((point) => offsets.map((offset) => new Map(point).set(loop, shifted(first, offset))));
  }
  return points;
}

/** Runs of terms that have the same guards, and so can share one block and the loads in it. */
function byGuards(terms: readonly GuardedTerm[]): GuardedTerm[][] {
  const keyOf = ({ guards }: GuardedTerm): string => guards.map(({ text }) => text).join();
  const runs: GuardedTerm[][] = [];
  for (const term of terms) {
    const run = runs.at(-1);
    if (run && keyOf(run[0]) === keyOf(term)) run.push(term);
    else runs.push([term]);
  }
  return runs;
}

/** Reduces this thread's terms, and gives the variable that holds the result for each point. */
function accumulate(context: NestContext, strategy: Streamed, points: readonly Counters[], lane: Integer): string[] {
  const { shader } = context;
  const { body } = context.nest.reduction as Reduction;
  const { quad, box, each, split } = strategy;
  const width = quad ? 4 : 1;
  const sums = points.map(() => shader.var(identity(context.nest, width)));
  const share = split && { parts: split.size as number, part: points[0].get(split) as Integer };
  const addTerm = ({ counters }: GuardedTerm): void => {
    for (const [at, point] of points.entries()) {
      const evaluator = new Evaluator(context, new Map([...point, ...counters]), quad);
      const term = body.kind === 'apply' && body.op === 'mul' ? evaluator.text(body) : evaluator.of(body);
      shader.line(`${sums[at]} = ${combine(context.nest, sums[at], term, width)};`);
    }
  };
  shader.when(inRange(shader, lane, termsIn(box) / each), () =>
    forEachStep(context, { box, share, each, sums, width }, (termAt) => {
      const terms = Array.from({ length: each }, (_, at) => termAt(shifted(scaled(lane, each), at)));
      for (const run of byGuards(terms)) shader.when(run[0].guards, () => run.forEach(addTerm));
    }),
  );
  return sums;
}

/** Gives a function from a sum's number and a thread to where that thread's part of the sum is in workgroup memory. */
function partsArray(
  { shader, nest }: NestContext,
  { quad, threads }: Streamed,
  count: number,
): (sum: number, thread: Integer, isStore: boolean) => string {
  const array = shader.workgroupArray('parts', valueTypeOf(nest, quad ? 4 : 1), count * threads);
  const bytes = quad ? QUAD_BYTES : WORD_BYTES;
  return (sum, thread, isStore) => shader.element(array, { isStore, bytes, index: shifted(thread, sum * threads) });
}

/** Leaves each total with the first of the lanes that share it. Every thread must get here. */
function reduceInTree(context: NestContext, strategy: Streamed, sums: readonly string[], lane: Integer): void {
  const { shader, thread } = context;
  const { lanes, threads, isAlongSum, quad } = strategy;
  const part = partsArray(context, strategy, sums.length);
  for (let holders = lanes; holders > 1; holders /= TREE_RADIX) {
    const radix = Math.min(holders, TREE_RADIX);
    const distance = (holders / radix) * (isAlongSum ? 1 : threads / lanes);
    shader.when(inRange(shader, lane, holders), () => {
      for (const [at, sum] of sums.entries()) shader.line(`${part(at, thread, true)} = ${sum};`);
    });
    shader.line('workgroupBarrier();');
    shader.when(inRange(shader, lane, holders / radix), () => {
      for (const [at, sum] of sums.entries()) {
        for (let other = 1; other < radix; other++)
          shader.line(
            `${sum} = ${combine(context.nest, sum, part(at, shifted(thread, other * distance), false), quad ? 4 : 1)};`,
          );
      }
    });
  }
}

/**
 * The same for sums that a whole workgroup shares, with one barrier. WGSL does not say which threads make a subgroup, so
 * one thread of each marks itself in a mask, and the first thread adds up the marked parts in order.
 */
function reduceBySubgroups(
  context: NestContext,
  strategy: Streamed,
  sums: readonly string[],
  isFirst: readonly Condition[],
): void {
  const { shader, thread } = context;
  const words = Math.ceil(strategy.threads / 32);
  const part = partsArray(context, strategy, sums.length);
  const marks = shader.workgroupArray('marks', 'atomic<u32>', words);
  const totals = sums.map((sum) => shader.let(`subgroupAdd(${sum})`));
  shader.extensions.add('subgroups');
  shader.when([{ text: 'subgroupElect()', holds: (sampled) => sampled % 32 === 0 }], () => {
    for (const [at, total] of totals.entries()) shader.line(`${part(at, thread, true)} = ${total};`);
    shader.line(`atomicOr(&${marks}[index / 32u], 1u << (index % 32u));`);
  });
  shader.line('workgroupBarrier();');
  shader.when(isFirst, () => {
    for (const sum of sums) shader.line(`${sum} = ${identity(context.nest, strategy.quad ? 4 : 1)};`);
    shader.block(`for (var word = 0; word < ${words}; word++) `, () =>
      shader.block(`for (var bits = atomicLoad(&${marks}[word]); bits != 0u; bits &= bits - 1u) `, () => {
        const marked = shader.variable(shader.let('word * 32 + i32(firstTrailingBit(bits))'), strategy.threads - 1);
        for (const [at, sum] of sums.entries()) shader.line(`${sum} += ${part(at, marked, false)};`);
      }),
    );
  });
}

function finish(context: NestContext, { quad }: Streamed, points: readonly Counters[], sums: readonly string[]): void {
  for (const [at, point] of points.entries()) new Evaluator(context, point, quad, sums[at]).finish();
}

/** All of one tile, by one thread. */
export function writeTile(context: NestContext, strategy: Streamed, tile: Integer): void {
  const points = pointsOf(context, strategy, tile);
  finish(context, strategy, points, context.nest.reduction ? accumulate(context, strategy, points, ZERO) : []);
}

export function writeStreamed(context: NestContext, strategy: Streamed): void {
  const { shader, group, thread } = context;
  const { lanes, threads, isAlongSum } = strategy;
  const tiles = threads / lanes;
  const count = volume(tileLoops(strategy));
  const own = isAlongSum ? divide(shader, 'quotient', thread, lanes) : divide(shader, 'remainder', thread, tiles);
  const tile = add(scaled(group, tiles), own);
  const isInside = tiles === 1 ? [] : inRange(shader, tile, count);
  if (lanes === 1) {
    shader.when(isInside, () => writeTile(context, strategy, tile));
    return;
  }
  const lane = isAlongSum ? divide(shader, 'remainder', thread, lanes) : divide(shader, 'quotient', thread, tiles);
  const isFirst = [{ text: `${shader.text(lane)} == 0`, holds: (sampled: number) => sampleOf(lane, sampled) === 0 }];
  const points = pointsOf(context, strategy, tiles === 1 ? tile : clamped(shader, tile, count));
  const sums = accumulate(context, strategy, points, lane);
  if (strategy.usesSubgroups) reduceBySubgroups(context, strategy, sums, isFirst);
  else reduceInTree(context, strategy, sums, lane);
  shader.when([...isInside, ...isFirst], () => finish(context, strategy, points, sums));
}
