/** The loop over the terms of a sum, which both kinds of nest share. */
import { type Index, volume } from '../../ir/index-map.js';
import { COMBINE, IDENTITY, type Reduction } from '../loop-nest.js';
import { type NestContext, numberLiteral } from './evaluator.js';
import { applyOp } from './functions.js';

/** A thread sums this many terms and then adds them to its total, which keeps long sums accurate. */
const RUN_TERMS = 1024;

export function identity(op: Reduction['op'], width: number): string {
  return width > 1 ? `vec4f(${numberLiteral(IDENTITY[op])})` : numberLiteral(IDENTITY[op]);
}

export function combine(op: Reduction['op'], a: string, b: string, width: number): string {
  return applyOp(COMBINE[op], [a, b], width);
}

export interface TermRange {
  readonly begin: string;
  readonly end: string;
  /** How many there are at most, if that is known. */
  readonly most?: number;
}

/** The terms of this workgroup: all, or with `split` the share of the one at `part`. Shares are whole multiples of `step`. */
export function termsOf({ shader, loops }: NestContext, step: number, split?: Index, part?: string): TermRange {
  const total = volume(loops.summed);
  if (!split) return { begin: '0', end: shader.size(total), most: typeof total === 'number' ? total : undefined };
  const parts = split.size as number;
  const most = typeof total === 'number' ? step * Math.ceil(total / (step * parts)) : undefined;
  const share = most ?? `${step} * ${shader.blocks(total, step * parts)}`;
  shader.let(`${part} * ${share}`, 'begin');
  return { begin: 'begin', end: shader.let(`min(begin + ${share}, ${shader.size(total)})`, 'end'), most };
}

interface TermLoop {
  readonly terms: TermRange;
  /** Added to the first term, for a thread that shares the sum with others. */
  readonly skip?: string;
  readonly step: number;
  /** How many terms each step adds to a sum. */
  readonly each: number;
  /** The variables that hold the sums, and their width. */
  readonly sums: readonly string[];
  readonly width: number;
}

/** Calls `body` inside a loop in which `term` steps through the terms. */
export function forEachTerm(
  { shader, nest }: NestContext,
  { terms, skip, step, each, sums, width }: TermLoop,
  body: () => void,
): void {
  const first = [terms.begin, skip].filter((part) => part && part !== '0').join(' + ') || '0';
  const run = step * Math.ceil(RUN_TERMS / each);
  if (nest.reduction?.op !== 'sum' || (terms.most ?? Infinity) <= 4 * run) {
    shader.block(`for (var term = ${first}; term < ${terms.end}; term += ${step}) `, body);
    return;
  }
  shader.block(`for (var run = ${first}; run < ${terms.end}; run += ${run}) `, () => {
    const earlier = sums.map((sum) => shader.var(sum));
    for (const sum of sums) shader.line(`${sum} = ${identity('sum', width)};`);
    shader.block(`for (var term = run; term < min(run + ${run}, ${terms.end}); term += ${step}) `, body);
    for (const [at, sum] of sums.entries()) shader.line(`${sum} += ${earlier[at]};`);
  });
}
