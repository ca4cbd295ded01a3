/** TeRA: an update of high rank from a frozen Tucker network and a few trained scales. */
import { EinloomError } from '../../../base/errors.js';
import { checkChoice, checkCount, checkFlag, checkOptions } from '../../../base/options.js';
import { describeValue, elementCount } from '../../../base/tensor.js';
import { product } from '../../../ir/size.js';
import { einsum } from '../../../ops/einsum.js';
import { kron, matmul, modeProduct } from '../../../ops/products.js';
import { transpose } from '../../../ops/rearrange.js';
import { reshape } from '../../../ops/reshape.js';
import { slice } from '../../../ops/slice.js';
import { eye, ones, zeros } from '../../../ops/tensor.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import type { Scope } from '../../scope.js';
import type { Structure } from '../../structure.js';
import { type AdapterUpdate, adapter, added, fixed, kaiming, type MatrixShape } from './adapter.js';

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

const MAX_MODE_SIZE = 8;

function primesOf(size: number): number[] {
  for (let prime = 2; prime * prime <= size; prime++) if (size % prime === 0) return [...primesOf(size / prime), prime];
  return [size];
}

/** Splits a size into the fewest small modes. Each prime factor, largest first, goes to the mode that is smallest. */
function evenModes(size: number): number[] {
  const primes = primesOf(size);
  for (let count = 1; ; count++) {
    const modes = new Array<number>(count).fill(1);
    for (const prime of primes) modes[modes.indexOf(Math.min(...modes))] *= prime;
    if (modes.every((mode) => mode <= MAX_MODE_SIZE || primes.includes(mode))) return modes;
  }
}

function checkSizes(sizes: readonly number[] | undefined, least: number, name: string): void {
  if (sizes === undefined) return;
  if (!Array.isArray(sizes) || sizes.length === 0)
    throw new EinloomError('argument', `\`${name}\` must be a list of sizes, but is ${describeValue(sizes)}.`);
  for (const size of sizes) checkCount(size ?? null, least, name);
}

/** The sizes of all modes and of the core, and how many modes are the inputs'. */
function layoutOf({ layer, rows, columns }: MatrixShape, options: TeraOptions) {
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

function teraUpdate(scope: Scope, matrix: MatrixShape, options: TeraOptions): AdapterUpdate {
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
 * An adapter for fine-tuning, TeRA: the update is a frozen random Tucker network, shared between layers, with a trained
 * scale for each index of its core. It can have full rank, and trains only as many numbers as the core's sizes add up
 * to.
 *
 * @param options How the inputs and outputs are cut into modes, and the size of the core.
 * @example
 * const inputs = { x: [1, 64] };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 64 }) }), { inputs });
 * const adapted = await restructure(model, { fc: teraWeight({ outputSplit: [4, 4, 4] }) });
 * freezeExceptAdapters(adapted).count().parameters; // => 76
 */
export function teraWeight(options: TeraOptions = {}): Structure {
  checkOptions(options, ['inputSplit', 'outputSplit', 'rank', 'shared', 'factors'], 'teraWeight');
  checkSizes(options.inputSplit, 2, 'inputSplit');
  checkSizes(options.outputSplit, 2, 'outputSplit');
  checkSizes(typeof options.rank === 'number' ? [options.rank] : options.rank, 1, 'rank');
  checkFlag(options.shared, 'shared');
  checkChoice(options.factors, ['random', 'identity'], 'factors');
  const recipe = { family: 'teraWeight', options };
  return adapter('TeRA', recipe, (scope, matrix) => teraUpdate(scope, matrix, options), added);
}
