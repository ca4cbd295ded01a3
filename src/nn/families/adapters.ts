/** Adapters: a frozen weight, `base`, plus an update that starts at zero and has few parameters. */

import { EinloomError } from '../../ir/errors.js';
import { checkChoice, checkCount, checkFlag, checkOptions } from '../../ir/options.js';
import { product } from '../../ir/size.js';
import { describeValue, elementCount, type Tensor } from '../../ir/tensor.js';
import { conv } from '../../ops/conv.js';
import { einsum } from '../../ops/einsum.js';
import { add, mul } from '../../ops/elementwise.js';
import { gather } from '../../ops/lookup.js';
import { kron, matmul, modeProduct } from '../../ops/products.js';
import { randomNormal } from '../../ops/random.js';
import { transpose } from '../../ops/rearrange.js';
import { reshape } from '../../ops/reshape.js';
import { slice } from '../../ops/slice.js';
import { eye, full, ones, zeros } from '../../ops/tensor.js';
import type { Traced } from '../../runtime/traced.js';
import { restructure } from '../create.js';
import type { Layer } from '../layer.js';
import type { Model } from '../model.js';
import type { Scope } from '../scope.js';
import { denseWeight, type Structure, type Weight } from '../structure.js';

/** The options of `loraWeight`, `veraWeight` and `hiraWeight`. */
export interface AdapterOptions {
  rank: number;
}

/** The options of `teraWeight`. */
export interface TeraOptions {
  /** Sizes whose product is the layer's inputs, counting a window. By default the inputs stay whole. */
  inputSplit?: readonly number[];
  /** Sizes whose product is the layer's outputs. By default, near-equal ones of at most 8 where the primes allow. */
  outputSplit?: readonly number[];
  /** The core's size along each mode, the inputs' first, or a limit for all. By default, the modes' own sizes. */
  rank?: number | readonly number[];
  /** Whether layers with the same modes share one core and its factors. True by default. */
  shared?: boolean;
  /** The frozen factors; 'random' by default. */
  factors?: 'random' | 'identity';
}

/** The layer's weight as a matrix. A convolution's rows run over its window and its inputs. */
interface Matrix {
  readonly layer: string;
  readonly rows: number;
  readonly columns: number;
}

interface Update {
  readonly whole: Traced;
  /** `matmul(x, whole)`, for a network too large for the planner to take in at once. */
  multiply?(x: Traced): Traced;
}

const ADAPTER = 'adapter';
const LARGEST_MODE = 8;
const VERA_INNER_SCALE = 0.1;

/** Kaiming's start for a linear map, which keeps the spread of what it is applied to. */
const kaiming =
  (shape: readonly number[], inputs = shape[0]) =>
  (seed: number): Tensor =>
    randomNormal(shape, { seed, std: inputs ** -0.5 });

/** A shared tensor can have millions of entries, so only the first layer draws it. */
function fixed(scope: Scope, name: string, draw: (seed: number) => Tensor): Traced {
  return scope.parameter(name, scope.registry.declared.get(scope.qualified(name))?.value ?? draw, { frozen: true });
}

/** Applied apart from the base, the update joins the layer's network, and the planner decides whether to form it. */
function added(base: Traced, { whole: update, multiply }: Update): Weight {
  return {
    whole: add(base, update),
    multiply: (x) => add(matmul(x, base), multiply?.(x) ?? matmul(x, update)),
    convolve: (x, options) => add(conv(x, base, options), conv(x, update, options)),
    lookUp: (ids) => add(gather(base, ids), gather(update, ids)),
  };
}

/** Streaming through this update would cost each token as much as forming it once. */
const modulated = (base: Traced, update: Update): Weight => ({ whole: mul(base, add(1, update.whole)) });

function adapter(
  name: string,
  updateOf: (scope: Scope, matrix: Matrix) => Update,
  combine: (base: Traced, update: Update) => Weight,
  given?: Tensor,
): Structure {
  return {
    name,
    create(scope, { shape, outputs, std }) {
      const base = scope.parameter('base', given ?? ((seed) => randomNormal(shape, { seed, std })), { frozen: true });
      const matrix = { layer: scope.name, rows: elementCount(shape) / outputs, columns: outputs };
      const update = updateOf(scope.at(ADAPTER), matrix);
      return combine(base, { ...update, whole: reshape(update.whole, shape) });
    },
    project: (weight) => adapter(name, updateOf, combine, weight),
  };
}

function rankOf(options: AdapterOptions, caller: string): number {
  checkOptions(options, ['rank'], caller);
  checkCount(options.rank ?? null, 1, 'rank');
  return options.rank;
}

const lowRankUpdate =
  (rank: number) =>
  (scope: Scope, { rows, columns }: Matrix): Update => ({
    whole: matmul(scope.parameter('down', kaiming([rows, rank])), scope.parameter('up', zeros([rank, columns]))),
  });

/** LoRA: `base + down up`. It trains `rank * (inputs + outputs)` numbers. */
export function loraWeight(options: AdapterOptions): Structure {
  const rank = rankOf(options, 'loraWeight');
  return adapter(`LoRA ${rank}`, lowRankUpdate(rank), added);
}

/** HiRA: `base + base * (down up)`, entry by entry, so that LoRA's parameters give an update of high rank. */
export function hiraWeight(options: AdapterOptions): Structure {
  const rank = rankOf(options, 'hiraWeight');
  return adapter(`HiRA ${rank}`, lowRankUpdate(rank), modulated);
}

/** VeRA: LoRA with frozen random factors, shared by the layers that they fit. It trains `rank + outputs` scales. */
export function veraWeight(options: AdapterOptions): Structure {
  const rank = rankOf(options, 'veraWeight');
  const update = (scope: Scope, { rows, columns }: Matrix): Update => {
    const shared = scope.root.at('vera');
    const whole = einsum(
      'ir,r,rj,j->ij',
      fixed(shared, `down${rows}x${rank}`, kaiming([rows, rank])),
      scope.parameter('innerScale', full([rank], VERA_INNER_SCALE)),
      fixed(shared, `up${rank}x${columns}`, kaiming([rank, columns])),
      scope.parameter('outputScale', zeros([columns])),
    );
    return { whole };
  };
  return adapter(`VeRA ${rank}`, update, added);
}

function primesOf(size: number): number[] {
  for (let prime = 2; prime * prime <= size; prime++) if (size % prime === 0) return [...primesOf(size / prime), prime];
  return [size];
}

/** Deals the primes, largest first, to the fewest modes that stay small. */
function evenModes(size: number): number[] {
  const primes = primesOf(size);
  for (let count = 1; ; count++) {
    const modes = new Array<number>(count).fill(1);
    for (const prime of primes) modes[modes.indexOf(Math.min(...modes))] *= prime;
    if (modes.every((mode) => mode <= LARGEST_MODE || primes.includes(mode))) return modes;
  }
}

function checkSizes(sizes: readonly number[] | undefined, least: number, name: string): void {
  if (sizes === undefined) return;
  if (!Array.isArray(sizes) || sizes.length === 0)
    throw new EinloomError('argument', `\`${name}\` must be a list of sizes, but is ${describeValue(sizes)}.`);
  for (const size of sizes) checkCount(size ?? null, least, name);
}

/** The sizes of all modes and of the core, and how many modes are the inputs'. */
function layoutOf({ layer, rows, columns }: Matrix, options: TeraOptions) {
  const { inputSplit = [rows], outputSplit = evenModes(columns), rank = Infinity } = options;
  if (elementCount(inputSplit) !== rows || elementCount(outputSplit) !== columns) {
    const modes = `${inputSplit.join(' x ')} by ${outputSplit.join(' x ')}`;
    throw new EinloomError('shape', `'${layer}' is ${rows} by ${columns}, which does not split into ${modes}.`);
  }
  const modes = [...inputSplit, ...outputSplit];
  const ranks = typeof rank === 'number' ? modes.map((mode) => Math.min(mode, rank)) : rank;
  if (ranks.length === modes.length) return { modes, ranks, split: inputSplit.length };
  throw new EinloomError('shape', `'${layer}' has the modes ${modes.join(' x ')}, but ${ranks.length} ranks.`);
}

/** `matmul(x, kron(...factors))`, one mode at a time. */
function throughModes(x: Traced, factors: readonly Traced[]): Traced {
  const leading = x.shape.slice(0, -1);
  const split = reshape(x, [...leading, ...factors.map(({ shape }) => shape[0])]);
  const mixed = factors.reduce((y, factor, at) => modeProduct(y, transpose(factor), leading.length + at), split);
  return reshape(mixed, [...leading, product(factors.map(({ shape }) => shape[1]))]);
}

function teraUpdate(scope: Scope, matrix: Matrix, options: TeraOptions): Update {
  const { shared = true, factors = 'random' } = options;
  const { modes, ranks, split } = layoutOf(matrix, options);
  const sides = <T>(list: readonly T[]): T[][] => [list.slice(0, split), list.slice(split)];
  const named = (sizes: readonly number[]): string =>
    sides(sizes)
      .map((side) => side.join('x'))
      .join('to');
  const home = shared ? scope.root.at(`tera.${factors}${named(modes)}rank${named(ranks)}`) : scope;
  // Only the vector that starts at zero has a gradient at first, so it is the longest.
  const zero = ranks.indexOf(Math.max(...ranks));
  const scaled = ranks.map((rank, at) => {
    const draw =
      factors === 'random'
        ? kaiming([rank, modes[at]])
        : () => slice(eye(Math.max(rank, modes[at])), { stop: [rank, modes[at]] });
    const scale = scope.parameter(`scale${at}`, (at === zero ? zeros : ones)([rank]));
    return einsum('r,ri->ri', scale, fixed(home, `factor${at}`, draw));
  });
  const [left, right] = sides(scaled);
  const core = fixed(home, 'core', kaiming(sides(ranks).map(elementCount)));
  const inward = left.map((factor) => transpose(factor));
  return {
    whole: einsum('ri,rs,sj->ij', kron(...left), core, kron(...right)),
    multiply: (x) => throughModes(matmul(throughModes(x, inward), core), right),
  };
}

/**
 * TeRA: the update is a frozen random Tucker network, shared between layers, with a trained scale for each index of its
 * core. It can have full rank, and trains only as many numbers as the core's sizes add up to.
 */
export function teraWeight(options: TeraOptions = {}): Structure {
  checkOptions(options, ['inputSplit', 'outputSplit', 'rank', 'shared', 'factors'], 'teraWeight');
  checkSizes(options.inputSplit, 2, 'inputSplit');
  checkSizes(options.outputSplit, 2, 'outputSplit');
  checkSizes(typeof options.rank === 'number' ? [options.rank] : options.rank, 1, 'rank');
  checkFlag(options.shared, 'shared');
  checkChoice(options.factors, ['random', 'identity'], 'factors');
  return adapter('TeRA', (scope, matrix) => teraUpdate(scope, matrix, options), added);
}

const adapterParameters = ({ name, parameters }: Layer): string[] =>
  parameters.filter((parameter) => parameter.startsWith(`${name}.${ADAPTER}.`));

/** A model in which nothing but the adapters trains. */
export function freezeExceptAdapters<Input extends string, Output extends string>(
  model: Model<Input, Output>,
): Model<Input, Output> {
  const own = new Set(model.layers.flatMap(adapterParameters));
  if (own.size === 0) throw new EinloomError('argument', 'The model has no adapters. Attach them with `restructure`.');
  return model.with({
    frozen: Object.keys(model.parameters).filter((name) => !own.has(name) || model.frozen.includes(name)),
  });
}

/** A model in which each adapted layer is dense again, with its update added in. What else was frozen stays so. */
export function mergeAdapters<Input extends string, Output extends string>(
  model: Model<Input, Output>,
): Promise<Model<Input, Output>> {
  const adapted = model.layers.filter((layer) => adapterParameters(layer).length > 0);
  return restructure(model, Object.fromEntries(adapted.map(({ name }) => [name, denseWeight()])));
}
