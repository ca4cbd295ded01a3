/** Runs a check on many cases of a spec, and reports the smallest case that fails. */
import fc from 'fast-check';
import { EinloomError } from '../base/errors.js';
import { checkCount } from '../base/options.js';
import { type ProgressOptions, progressReporter } from '../base/progress.js';
import { sizesThatMayBeNegative } from '../ir/dims.js';
import { type Token, tokenize } from '../ir/notation/lexer.js';
import { parseSpec } from '../ir/notation/spec.js';
import type { Program } from '../ir/program.js';
import { evaluate, openDimsOf } from '../ir/size.js';
import type { Dims } from '../runtime/backend.js';

/** One spec, which is tried at its own sizes and at smaller ones; or many, such as `networks()`. */
export type Specs = string | fc.Arbitrary<string>;

/** The options of both checkers. */
export interface CheckOptions extends ProgressOptions {
  /** How many cases to try; 30 by default. */
  runs?: number;
  /** 0 by default. */
  seed?: number;
}

export const CHECK_OPTIONS = ['runs', 'seed', 'onProgress', 'signal'];

export interface Case {
  readonly spec: string;
  readonly program: Program;
  readonly dims: Dims;
  readonly seed: number;
}

/** Gives what is wrong, or nothing. */
export type Check = (sample: Case) => Promise<string | undefined>;

/** Random sizes stay below this, so that the reference is quick. */
const SMALL = 9;

/** The numbers that are the whole size in a `dim` statement. */
function declaredSizes(spec: string): Token[] {
  let inDim = false;
  return [...tokenize(spec)].filter((token, at, tokens) => {
    if (at === 0 || tokens[at - 1].kind === 'newline') inDim = token.value === 'dim';
    const isAlone = /^[=~]$/.test(tokens[at - 1]?.value) && /^[,\r\n]*$/.test(tokens[at + 1]?.value);
    return inDim && token.kind === 'number' && isAlone;
  });
}

/** A spec that does not hold together at other sizes keeps its own. */
function resized(spec: string, tokens: readonly Token[], sizes: readonly number[]): string {
  const replace = (text: string, { offset, value }: Token, at: number): string =>
    text.slice(0, offset) + sizes[at] + text.slice(offset + value.length);
  const text = tokens.reduceRight(replace, spec);
  try {
    parseSpec(text);
    return text;
  } catch {
    return spec;
  }
}

/** `stretches` set each open dimension, in eighths of its hint. */
function caseOf(spec: string, seed: number, stretches: readonly number[]): Case {
  const program = parseSpec(spec);
  const open = openDimsOf(program.inputs.flatMap((node) => node.shape));
  const dims = new Map(
    open.map(({ name, hint }, at) => [name, Math.ceil((hint * stretches[at % stretches.length]) / 8)]),
  );
  const fits = sizesThatMayBeNegative(program).every((size) => evaluate(size, dims) >= 0);
  return { spec, program, seed, dims: fits ? dims : new Map(open.map(({ name, hint }) => [name, hint])) };
}

async function search<T>(
  specs: { arbitrary: fc.Arbitrary<T>; text(value: T): string; first?: T },
  check: Check,
  { runs, seed, onRun }: { runs: number; seed: number; onRun(): Promise<void> },
): Promise<void> {
  let failure: string | undefined;
  const interruptions: unknown[] = [];
  const stretches = fc.tuple(fc.nat(20), fc.nat(20), fc.nat(20));
  const property = fc.asyncProperty(specs.arbitrary, fc.nat(1000), stretches, async (value, dataSeed, stretch) => {
    if (!failure) await onRun().catch((reason) => interruptions.push(reason));
    if (interruptions.length > 0) return true;
    const sample = caseOf(specs.text(value), dataSeed, stretch);
    const problem = await check(sample).catch((error) => String(error));
    const open = [...sample.dims].map(([name, size]) => `, ${name} = ${size}`).join('');
    if (problem)
      failure = `${problem}\nThe smallest failing case found (data seed ${dataSeed}${open}):\n\n${sample.spec}`;
    return !problem;
  });
  const examples: [T, number, [number, number, number]][] = specs.first ? [[specs.first, seed % 1000, [8, 8, 8]]] : [];
  const outcome = await fc.check(property, { numRuns: runs, seed, examples });
  if (interruptions.length > 0) throw interruptions[0];
  if (outcome.failed) throw failure ? new EinloomError('check', failure) : outcome.errorInstance;
}

export async function checkAll(
  specs: Specs,
  check: Check,
  { runs = 30, seed = 0, ...progress }: CheckOptions,
): Promise<void> {
  checkCount(runs, 1, 'runs');
  checkCount(seed, 0, 'seed');
  const report = progressReporter(runs, progress);
  let done = 0;
  const settings = { runs, seed, onRun: () => report(done++) };
  if (specs instanceof fc.Arbitrary) await search({ arbitrary: specs, text: (spec) => spec }, check, settings);
  else {
    parseSpec(specs);
    const tokens = declaredSizes(specs);
    const own = tokens.map((token) => Number(token.value));
    const text = (sizes: number[]): string => resized(specs, tokens, sizes);
    const upTo = (most: number): fc.Arbitrary<number[]> =>
      fc.tuple(...own.map((size) => fc.integer({ min: Math.min(1, size), max: Math.min(size, most) })));
    if (runs > 1) await search({ arbitrary: upTo(SMALL), text }, check, { ...settings, runs: runs - 1 });
    await search({ arbitrary: upTo(Infinity), text, first: own }, check, { ...settings, runs: 1 });
  }
  await report(runs);
}
