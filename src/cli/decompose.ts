/** `einloom decompose`: factorizes each tensor of a file, and copies those that it cannot make smaller. */
import { Command, InvalidArgumentError, Option } from 'commander';
import { EinloomError } from '../base/errors.js';
import { checkAnyTensor, isComplexTensor, type StoredTensor, type Tensor } from '../base/tensor.js';
import { formatBytes } from '../base/units.js';
import { bytesOf } from '../decompose/factorized.js';
import {
  cp,
  type Decomposable,
  Factorized,
  kroneckerSum,
  lowRank,
  packFactorized,
  type SplitOptions,
  tensorRing,
  tt,
  ttMatrix,
  tucker,
  unpackFactorized,
} from '../decompose/index.js';
import { MAX_PARTS } from '../decompose/split.js';
import { measured, targetOf } from '../decompose/target.js';
import { printable, UnreadableError } from '../io/bytes.js';
import type { Catalog } from '../io/catalog.js';
import { frameOf } from '../io/safetensors.js';
import { writeFrame } from '../io/safetensors-header.js';
import { finish } from '../io/source.js';
import { cast, equal, real, where } from '../ops/elementwise.js';
import { min } from '../ops/reduce.js';
import { toStored } from '../ops/stored.js';
import { type BackendOptions, onBackend } from '../runtime/eager.js';
import { formatReport, reportOf, type TensorOutcome, type UnreadTensor } from './decompose-report.js';
import { checkWritable, openTensorFile, writePaths } from './files.js';
import { backendOption, examples, numberFrom, refuse, seedOption, threadsOption, wholeNumber } from './options.js';
import { progressBar } from './progress.js';

const FITS = {
  'low-rank': lowRank,
  cp,
  tucker,
  tt,
  'tt-matrix': ttMatrix,
  'tensor-ring': tensorRing,
  'kronecker-sum': kroneckerSum,
};
const SPLITTING = ['tt', 'tt-matrix', 'tensor-ring'];

interface DecomposeFlags
  extends BackendOptions,
    Pick<SplitOptions, 'rank' | 'tolerance' | 'ratio' | 'seed' | 'maxIterations' | 'split' | 'ridge'> {
  readonly mask?: string;
  readonly nanUnknown?: boolean;
  readonly nonNegative?: boolean;
  readonly format: keyof typeof FITS;
  readonly out: string;
  readonly json?: boolean;
}

function parseRank(text: string): DecomposeFlags['rank'] {
  if (text === 'evbmf') return text;
  if (!/^[1-9]\d{0,8}(,[1-9]\d{0,8})*$/.test(text)) {
    throw new InvalidArgumentError('It must be a whole number from 1 up, several with commas between them, or evbmf.');
  }
  return text.includes(',') ? text.split(',').map(Number) : Number(text);
}

function checkCommandLine(options: DecomposeFlags): void {
  const { rank, tolerance, ratio, split, format, out } = options;
  if ([rank, tolerance, ratio].filter((rule) => rule !== undefined).length !== 1) {
    refuse('Give exactly one of --rank, --tolerance and --ratio.');
  }
  if (split !== undefined && !SPLITTING.includes(format))
    refuse(`--split is for ${SPLITTING.join(', ')}, not ${format}.`);
  if (options.ridge !== undefined && options.mask === undefined && !options.nanUnknown)
    refuse('--ridge is for unknown entries, so it needs --mask or --nan-unknown.');
  if (/\.np[yz]$|[/\\]$/i.test(out)) refuse(`--out must name a safetensors file, but is ${out}.`);
}

/** Why a tensor is copied without an attempt to factorize it, if it is. */
function reasonToSkip(value: Tensor | StoredTensor, hasMask: boolean): string | undefined {
  const dtype = checkAnyTensor(value, 'The tensor');
  if (dtype[0] === 'i' && !(dtype === 'i32' && hasMask)) return 'it holds integers';
  if (value.shape.includes(0)) return 'it is empty';
  return value.shape.filter((size) => size > 1).length < 2 ? 'it is a vector or a scalar' : undefined;
}

/** Safetensors has no c128. */
function asC64(value: Tensor, fit: Factorized, { tolerance = Infinity, mask }: SplitOptions): Factorized {
  const factors = fit.factors.map((factor) => cast(factor, 'c64'));
  const narrow = measured(targetOf('decompose', value, 2, mask), fit.withFactors(factors), fit);
  const isSound = Number.isFinite(narrow.error) && (narrow.error <= tolerance || fit.error > tolerance);
  if (isSound) return narrow;
  throw new EinloomError(
    'dtype',
    'safetensors holds complex factors only as c64, which is too coarse or too narrow for these.',
  );
}

/** Factors in the 16-bit type of their tensor, unless they overflow it or their rounding breaks the tolerance. */
function narrowed(
  value: Tensor | StoredTensor,
  fit: Factorized,
  rules: SplitOptions,
): Factorized<Tensor | StoredTensor> {
  if (isComplexTensor(value)) return value.dtype === 'c128' ? asC64(value, fit, rules) : fit;
  if (!('dtype' in value)) return fit;
  const { tolerance = Infinity, mask } = rules;
  try {
    const factors = fit.factors.map((factor) => toStored(factor, value.dtype));
    const narrow = measured(targetOf('decompose', value, 2, mask), fit.withFactors(factors), fit);
    return narrow.error <= tolerance ? narrow : fit;
  } catch (error) {
    if (error instanceof EinloomError && error.code === 'dtype') return fit;
    throw error;
  }
}

/** The masks of a file, by the name of their tensor. A lone one serves every tensor. */
function readMasks(file: Catalog, path: string, names: readonly string[]): Map<string, Tensor> {
  const read = (name: string): Tensor => finish(file.read(name, false)) as Tensor;
  const stray = file.names.find((name) => !names.includes(name));
  if (stray === undefined) return new Map(file.names.map((name) => [name, read(name)]));
  if (file.names.length > 1) {
    throw new EinloomError('name', `${path} has a mask for '${printable(stray)}', but there is no such tensor.`);
  }
  const mask = read(stray);
  return new Map(names.map((name) => [name, mask]));
}

/** Leaves NaNs unknown, besides what a mask does. */
function withoutNans(value: Tensor | StoredTensor, mask?: Tensor): Tensor | undefined {
  const isNumber = real(equal(value, value));
  if (min(isNumber).data[0] === 1) return mask;
  return mask ? where(isNumber, mask, 0) : isNumber;
}

async function treat(
  name: string,
  original: Decomposable,
  options: DecomposeFlags,
  givenMask?: Tensor,
): Promise<TensorOutcome> {
  if (original instanceof Factorized) return { name, original, reason: 'it is factorized already' };
  const reason = reasonToSkip(original, givenMask !== undefined);
  if (reason) return { name, original, reason };
  const { format, out, json, nanUnknown, ...given } = options;
  const onProgress = progressBar(printable(name));
  try {
    const rules = { ...given, mask: nanUnknown ? withoutNans(original, givenMask) : givenMask };
    const fit = narrowed(original, await FITS[format](original, { ...rules, onProgress }), rules);
    // A fit that fills gaps is wanted whatever its size.
    if (!rules.mask && fit.bytes >= bytesOf(original)) {
      return { name, original, reason: `its factors would be no smaller, at ${formatBytes(fit.bytes)}` };
    }
    const isMissed = !fit.converged && fit.error > (rules.tolerance ?? Infinity);
    return isMissed ? { name, original, reason: 'the fit did not reach the tolerance' } : { name, original, fit };
  } catch (error) {
    if (!(error instanceof EinloomError)) throw error;
    onProgress({ done: 1, total: 1 });
    const hint =
      !nanUnknown && /of the tensor is NaN/.test(error.message) ? ' To fill such entries in, pass --nan-unknown.' : '';
    return { name, original, reason: error.message + hint, error };
  }
}

/** The tensors that can be read, and those that cannot. A file of none but those is refused. */
function readSource(file: Catalog): { tensors: Map<string, Tensor | StoredTensor>; unread: UnreadTensor[] } {
  const tensors = new Map<string, Tensor | StoredTensor>();
  const unread: UnreadTensor[] = [];
  for (const name of file.names) {
    try {
      tensors.set(name, finish(file.read(name, true)));
    } catch (error) {
      if (!(error instanceof UnreadableError)) throw error;
      unread.push({ name, error, raw: file.readRaw && finish(file.readRaw(name)) });
    }
  }
  if (tensors.size === 0 && unread.length > 0) throw unread[0].error;
  return { tensors, unread };
}

async function decomposeFile(path: string, options: DecomposeFlags): Promise<void> {
  checkCommandLine(options);
  checkWritable(options.out, [path]);
  const file = openTensorFile(path);
  const { tensors: originals, unread } = readSource(file);
  const maskFile = options.mask === undefined ? undefined : openTensorFile(options.mask);
  const masks = maskFile && readMasks(maskFile, options.mask as string, file.names);
  const inputs = [...file.opened, ...(maskFile?.opened ?? [])];
  checkWritable(options.out, inputs);
  const source = { tensors: originals, metadata: file.metadata };
  const outcomes: TensorOutcome[] = [];
  for (const [name, value] of unpackFactorized(source))
    outcomes.push(await treat(name, value, options, masks?.get(name)));
  // A copy of the whole input would hide that the options suit none of it.
  const failed = outcomes.find(({ error }) => error);
  if (failed?.error && !outcomes.some(({ fit }) => fit)) {
    throw new EinloomError(
      failed.error.code,
      `Nothing in ${path} was factorized. '${printable(failed.name)}': ${failed.reason}`,
    );
  }
  const { tensors, metadata } = packFactorized(
    new Map(outcomes.map(({ name, original, fit }) => [name, fit ?? original])),
  );
  const frame = frameOf(tensors, new Map([...source.metadata, ...metadata]));
  for (const { name, raw, error } of unread) {
    // A factor or a scale has taken its name.
    if (frame.entries.has(name)) throw error;
    if (raw) frame.entries.set(name, raw);
  }
  writePaths(new Map([[options.out, writeFrame(frame)]]), inputs);
  const report = reportOf(options.out, outcomes, unread);
  console.log(options.json ? JSON.stringify(report, undefined, 2) : formatReport(report));
}

export const decomposeCommand = new Command('decompose')
  .description('factorize each tensor of a file, and print its ranks, size and error')
  .argument('<file>', "a .npy, .npz or .safetensors file, or a sharded checkpoint's index or folder")
  .addOption(
    new Option('--format <format>', 'the form of the factors').choices(Object.keys(FITS)).makeOptionMandatory(),
  )
  .requiredOption('--out <file>', 'the safetensors file to write')
  .option('--rank <rank>', 'a number, a list such as 4,8,4, or evbmf', parseRank)
  .option('--tolerance <error>', 'the relative error to stay within', numberFrom(0))
  .option('--ratio <ratio>', 'how many times fewer elements each tensor must have', numberFrom(1))
  .option(
    '--split <parts>',
    `cut each axis into this many parts, for ${SPLITTING.join(', ')}`,
    wholeNumber(1, MAX_PARTS),
  )
  .option('--nan-unknown', 'take NaN to mean unknown, and fill those entries in')
  .option('--mask <file>', 'nonzero where entries are known: one tensor for all, or one of the same name for each')
  .option('--ridge <strength>', 'how strongly a fit with unknown entries is kept from following noise', numberFrom(0))
  .option('--non-negative', 'allow no negative entry in the factors')
  .option('--max-iterations <count>', 'the most iterations of an iterative fit', wholeNumber(0))
  .addOption(seedOption())
  .addOption(backendOption())
  .addOption(threadsOption())
  .option('--json', 'print the report as JSON')
  .addHelpText(
    'after',
    examples(
      'decompose field.npy --format tt --tolerance 0.05 --out field.safetensors',
      'decompose spectra.npy --format cp --rank 3 --nan-unknown --non-negative --out parts.safetensors',
      'decompose model.safetensors --format low-rank --ratio 4 --out small.safetensors',
    ),
  )
  .action((path: string, options: DecomposeFlags) => onBackend(options, (rest) => decomposeFile(path, rest)));
