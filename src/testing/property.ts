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

export interface TestCase {
  readonly spec: string;
  readonly program: Program;
  readonly dims: Dims;
  readonly seed: number;
}

/** Gives what is wrong, or nothing. */
export type Check = (testCase: TestCase) => Promise<string | undefined>;

/** Random sizes go up to this, so that the reference is quick. */
const MAX_RANDOM_SIZE = 9;
/** An open dimension is its hint times a stretch, over `UNIT_STRETCH`. */
const UNIT_STRETCH = 8;
const MAX_STRETCH = 20;
const MAX_DATA_SEED = 1000;

/** The numbers that are the whole size in a `dim` statement. */
function declaredSizes(spec: string): Token[] {
  let inDim = false;
  return [...tokenize(spec)].filter((token, at, tokens) => {
    if (at === 0 || tokens[at - 1].kind === 'newline') inDim = token.value === 'dim';
    const isAlone = /^[=~]$/.test(tokens[at - 1]?.value) && /^[,\r\n]*$/.test(tokens[at + 1]?.value);
    return inDim && token.kind === 'number' && isAlone;
  });
}

/** The spec with other sizes in place of `tokens`. One that is not valid at those sizes keeps its own. */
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

/** The open dimensions take the `stretches` by turns, unless that would make some size negative. */
function caseOf(spec: string, seed: number, stretches: readonly number[]): TestCase {
  const program = parseSpec(spec);
  const open = openDimsOf(program.inputs.flatMap((node) => node.shape));
  const dims = new Map(
    open.map(({ name, hint }, at) => [name, Math.ceil((hint * stretches[at % stretches.length]) / UNIT_STRETCH)]),
  );
  const fits = sizesThatMayBeNegative(program).every((size) => evaluate(size, dims) >= 0);
  return { spec, program, seed, dims: fits ? dims : new Map(open.map(({ name, hint }) => [name, hint])) };
}

/** Looks for a failing case with fast-check, starting with `specs.first` if there is one, and throws the smallest. */
async function search<T>(
  specs: { arbitrary: fc.Arbitrary<T>; text(value: T): string; first?: T },
  check: Check,
  { runs, seed, onRun }: { runs: number; seed: number; onRun(): Promise<void> },
): Promise<void> {
  let failure: string | undefined;
  const interruptions: unknown[] = [];
  const stretches = fc.tuple(fc.nat(MAX_STRETCH), fc.nat(MAX_STRETCH), fc.nat(MAX_STRETCH));
  const property = fc.asyncProperty(
    specs.arbitrary,
    fc.nat(MAX_DATA_SEED),
    stretches,
    async (value, dataSeed, stretch) => {
      if (!failure) await onRun().catch((reason) => interruptions.push(reason));
      if (interruptions.length > 0) return true;
      const testCase = caseOf(specs.text(value), dataSeed, stretch);
      const problem = await check(testCase).catch((error) => String(error));
      const open = [...testCase.dims].map(([name, size]) => `, ${name} = ${size}`).join('');
      if (problem)
        failure = `${problem}\nThe smallest failing case found (data seed ${dataSeed}${open}):\n\n${testCase.spec}`;
      return !problem;
    },
  );
  const atHints: [number, number, number] = [UNIT_STRETCH, UNIT_STRETCH, UNIT_STRETCH];
  const examples: [T, number, typeof atHints][] = specs.first ? [[specs.first, seed % MAX_DATA_SEED, atHints]] : [];
  const outcome = await fc.check(property, { numRuns: runs, seed, examples });
  if (interruptions.length > 0) throw interruptions[0];
  if (outcome.failed) throw failure ? new EinloomError('check', failure) : outcome.errorInstance;
}

/** A single spec is checked at small random sizes first, and last at its own. */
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
    if (runs > 1) await search({ arbitrary: upTo(MAX_RANDOM_SIZE), text }, check, { ...settings, runs: runs - 1 });
    await search({ arbitrary: upTo(Infinity), text, first: own }, check, { ...settings, runs: 1 });
  }
  await report(runs);
}
