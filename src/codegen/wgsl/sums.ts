/**
 * The loop over the terms of a reduction, which all kinds of nest share. Each step takes a box of terms: a block of
 * each summed loop. A term's counters are then the corner of the box, which is the same for all threads and advances
 * like an odometer, plus a place in the box, which never changes. So nothing is divided inside the loop.
 */

import type { Index } from '../../ir/index-map.js';
import { hinted, quotient } from '../../ir/size.js';
import { COMBINE, IDENTITY, type LoopNest, type Reduction } from '../loop-nest.js';
import type { NestContext } from './evaluator.js';
import { applyOp, numberLiteral } from './functions.js';
import { blocksIn, type Counters, decompose, divide, inRange } from './indexing.js';
import { add, constant, type Integer, integerOf, numberOf, sampleOf, scaled, shifted, ZERO } from './integers.js';
import type { Condition, Shader } from './shader.js';
import { applyIntegerOp, isIntegerNest, valueTypeOf } from './whole-numbers.js';

/** A thread sums this many terms and then adds them to its total, which keeps long sums accurate. */
const RUN_TERMS = 1024;
/** A sum of up to this many terms a thread needs no runs. */
export const MAX_PLAIN_TERMS = 4 * RUN_TERMS;

/** The block of each summed loop. */
export type TermBox = readonly number[];

export const termsIn = (box: TermBox): number => box.reduce((total, block) => total * block, 1);

export function stepsFor(summed: readonly Index[], box: TermBox): number {
  return summed.reduce((steps, { size }, at) => steps * Math.ceil(hinted(size) / box[at]), 1);
}

/** The block up to `room`, in multiples of `unit`, that wastes least on the ragged end and on the steps themselves. */
function blockFor(size: number, room: number, unit: number): number {
  const waste = (block: number): number => Math.ceil(size / block) * (block + room / 8);
  let best = unit;
  for (let block = unit; block <= room; block += unit) if (waste(block) <= waste(best)) best = block;
  return best;
}

/** A box of at most `span` terms, filled from the innermost loop out. That loop's block is in whole `units` if it can be. */
export function boxFor(summed: readonly Index[], span: number, units: readonly number[]): TermBox {
  const box: number[] = [];
  let room = span;
  for (const { size } of summed.toReversed()) {
    const unit = box.length === 0 ? units.find((each) => each <= room && quotient(size, each) !== undefined) : 1;
    const length = Math.max(unit ?? 1, hinted(size));
    box.unshift(length <= room ? length : blockFor(length, room, unit ?? 1));
    room = Math.floor(room / box[0]);
  }
  return box;
}

const INTEGER_IDENTITY = { sum: 0, max: -(2 ** 31), min: 2 ** 31 - 1 };

/** What the reduction of a nest starts from. */
export function identity(nest: LoopNest, width: number): string {
  const { op } = nest.reduction as Reduction;
  if (isIntegerNest(nest)) return `${valueTypeOf(nest, width)}(${INTEGER_IDENTITY[op]})`;
  return width > 1 ? `vec4f(${numberLiteral(IDENTITY[op])})` : numberLiteral(IDENTITY[op]);
}

export function combine(nest: LoopNest, a: string, b: string, width: number): string {
  const op = COMBINE[(nest.reduction as Reduction).op];
  return isIntegerNest(nest) ? applyIntegerOp(op, [a, b], valueTypeOf(nest, width)) : applyOp(op, [a, b], width);
}

/** One term of a step, which exists if all the guards hold. */
export interface GuardedTerm {
  readonly counters: Counters;
  readonly guards: readonly Condition[];
}

export interface TermLoop {
  readonly box: TermBox;
  /** For a split sum: how many parts there are, and which is this thread's. */
  readonly share?: { readonly parts: number; readonly part: Integer };
  /** How many terms each step adds to a sum. */
  readonly each: number;
  /** The variables that hold the sums, and their width. */
  readonly sums: readonly string[];
  readonly width: number;
}

/** The steps of a thread: `first` and those after it, at most `most` of them, up to `end`. */
interface StepRange {
  readonly first: Integer;
  readonly end: string;
  readonly most: Integer;
}

function productOf(shader: Shader, counts: readonly Integer[]): Integer {
  const open = counts.filter((count) => numberOf(count) === undefined);
  const fixed = counts.reduce((total, count) => total * (numberOf(count) ?? 1), 1);
  if (open.length < 2) return scaled(open[0] ?? constant(1), fixed);
  const sample = (): number => open.reduce((total, count) => total * sampleOf(count, 0), 1);
  const text = open.map((count) => shader.named(count).name).join(' * ');
  return scaled(integerOf(shader.define(text, { depth: 0, max: Infinity, sample })), fixed);
}

function stepRange(shader: Shader, counts: readonly Integer[], share: TermLoop['share']): StepRange {
  const total = productOf(shader, counts);
  if (!share) return { first: ZERO, end: shader.text(total), most: total };
  const most = divide(shader, 'quotient', shifted(total, share.parts - 1), share.parts);
  const first =
    numberOf(most) === undefined
      ? shader.variable(shader.let(`${shader.named(share.part).name} * ${shader.named(most).name}`), Infinity)
      : scaled(share.part, numberOf(most) as number);
  return { first, end: shader.let(`min(${shader.text(add(first, most))}, ${shader.text(total)})`), most };
}

/** Writes the loop over `step`. A long sum is two loops, of which the inner starts each time from zero. */
function writeLoop({ shader, nest }: NestContext, loop: TermLoop, range: StepRange, body: () => void): void {
  const { each, sums, width } = loop;
  const first = shader.text(range.first);
  const steps = sampleOf(range.most, 0);
  if (nest.reduction?.op !== 'sum' || (numberOf(range.most) ?? Infinity) * each <= MAX_PLAIN_TERMS) {
    shader.block(`for (var step = ${first}; step < ${range.end}; step++) `, body, steps);
    return;
  }
  const run = Math.ceil(RUN_TERMS / each);
  shader.block(`for (var run = ${first}; run < ${range.end}; run += ${run}) `, () => {
    const earlier = sums.map((sum) => shader.let(sum));
    const end = shader.let(`min(run + ${run}, ${range.end})`);
    for (const sum of sums) shader.line(`${sum} = ${identity(nest, width)};`);
    shader.block(`for (var step = run; step < ${end}; step++) `, body, steps);
    for (const [at, sum] of sums.entries()) shader.line(`${sum} += ${earlier[at]};`);
  });
}

/** Adds one to a number whose digits are variables, the last the fastest. */
function advance(shader: Shader, digits: readonly { name: string; count: Integer }[]): void {
  const { name, count } = digits[digits.length - 1];
  shader.line(`${name}++;`);
  if (digits.length === 1) return;
  shader.when([{ text: `${name} == ${shader.text(count)}` }], () => {
    shader.line(`${name} = 0;`);
    advance(shader, digits.slice(0, -1));
  });
}

/** Calls `body` to write one step. It is given a function from a flat place in the box to that term. */
export function forEachStep(
  context: NestContext,
  loop: TermLoop,
  body: (termAt: (place: Integer) => GuardedTerm) => void,
): void {
  const { shader, loops } = context;
  const { box, share } = loop;
  const counts = loops.summed.map(({ size }, at) => blocksIn(shader, size, box[at]));
  const inBox = loops.summed.map(({ name }, at) => ({ name, size: box[at] }));
  const writeStep = (corner: readonly Integer[]): void =>
    body((place) => {
      const places = decompose(shader, place, inBox);
      const counters = new Map(loops.summed.map((index, at) => [index, add(scaled(corner[at], box[at]), places[at])]));
      const ragged = loops.summed.filter(({ size }, at) => quotient(size, box[at]) === undefined);
      return {
        counters,
        guards: ragged.flatMap((index) => inRange(shader, counters.get(index) as Integer, index.size)),
      };
    });
  if (counts.some((count) => numberOf(count) === 0)) return;
  const moving = [...counts.keys()].filter((at) => numberOf(counts[at]) !== 1);
  if (moving.length === 0 && !share) {
    writeStep(counts.map(() => ZERO));
    return;
  }
  const range = stepRange(shader, counts, share);
  const digits = moving.map((at) => ({ name: loops.summed[at].name, size: counts[at] }));
  const firsts = moving.length > 1 ? decompose(shader, range.first, digits) : [];
  const names = firsts.map((first, at) => shader.var(shader.text(first), shader.fresh(digits[at].name)));
  writeLoop(context, loop, range, () => {
    const corner = counts.map((count, at) =>
      moving.includes(at)
        ? shader.variable(names[moving.indexOf(at)] ?? 'step', (numberOf(count) ?? Infinity) - 1)
        : ZERO,
    );
    writeStep(corner);
    if (names.length > 0)
      advance(
        shader,
        names.map((name, at) => ({ name, count: digits[at].size })),
      );
  });
}
