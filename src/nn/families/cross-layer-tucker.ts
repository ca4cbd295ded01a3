/** Weights cut into square blocks, whose factors all layers share (Wang et al., 2022). */

import { EinloomError } from '../../base/errors.js';
import { checkCount, checkFlag, checkOptions } from '../../base/options.js';
import type { ProgressOptions } from '../../base/progress.js';
import { elementCount, type Tensor } from '../../base/tensor.js';
import { Factorized } from '../../decompose/factorized.js';
import { lowRank } from '../../decompose/low-rank.js';
import { tucker } from '../../decompose/tucker.js';
import { formatShape, sameShape } from '../../ir/size.js';
import { isList, refuse } from '../../ops/arguments.js';
import { concat, stack } from '../../ops/join.js';
import { randomNormal } from '../../ops/random.js';
import { broadcastTo, transpose } from '../../ops/rearrange.js';
import { reshape } from '../../ops/reshape.js';
import { slice } from '../../ops/slice.js';
import { eye } from '../../ops/tensor.js';
import type { Traced } from '../../runtime/trace/traced.js';
import type { Layer, WeightInfo } from '../layer.js';
import { layerNamed, type Model } from '../model.js';
import type { Scope } from '../scope.js';
import type { Structure, Weight } from '../structure.js';
import { blockCounts, eachBlock, toBlocks } from './blocks.js';
import { weightOf } from './network.js';

/** The options of `blockLowRankWeight`. */
export interface BlockLowRankOptions {
  /** Of each block. */
  rank: number;
  /** The side of a block, usually the model's width. A shorter side of the weight is one block, and is not padded. */
  blockSize: number;
  /** Whether each block also has a `[rank, rank]` matrix between its factors, which starts as the identity. */
  middle?: boolean;
}

/** The options of `crossLayerTuckerWeight`. */
export interface CrossLayerTuckerOptions {
  /** Of the two bases. */
  rank: number;
  /** The side of a block, usually the model's width. Weights are padded to whole blocks. */
  blockSize: number;
  /** How many shared `[rank, rank]` matrices the blocks mix (form IV). Without it, each has its own (form III). */
  bankSize?: number;
  /** The scope of `left`, `right` and `bank`, `'tucker'` by default. Layers share them if this is the same. */
  sharedName?: string;
}

/** The options of `fitCrossLayerTucker`. */
export interface CrossLayerFitOptions extends CrossLayerTuckerOptions, ProgressOptions {
  /** The names of the layers to fit; all dense layers by default. */
  layers?: readonly string[];
  /** Of orthogonal iteration, as for `tucker`. */
  maxIterations?: number;
}

/** A weight as `counts` blocks of shape `block`, which may cover more than its `shape`. */
interface BlockLayout {
  readonly shape: readonly number[];
  readonly block: readonly number[];
  readonly counts: readonly number[];
}

const TUCKER_OPTIONS = ['rank', 'blockSize', 'bankSize', 'sharedName'];

function gridOf({ name, kind, shape }: WeightInfo, block: readonly number[]): BlockLayout {
  if (kind === 'dense') return { shape, block, counts: blockCounts(shape, block) };
  const found = `its kind is '${kind}', with a weight of shape ${formatShape(shape)}`;
  throw new EinloomError('shape', `'${name}' must be a dense layer to be cut into blocks, but ${found}.`);
}

/** The weight whose block `[p, q]` has the entries `[x, y]` of a network. */
function blockWeight(inputs: string, factors: readonly Traced[], grid: BlockLayout): Weight {
  const { shape, block } = grid;
  const axes = ['(p x)', '(q y)'].map((group, at) => (shape[at] % block[at] > 0 ? `${group} : ${shape[at]}` : group));
  return weightOf(new Factorized(`${inputs} -> [${axes.join(', ')}]`, factors));
}

function checkSizes({ rank, blockSize }: { rank: number; blockSize: number }): void {
  checkCount(blockSize ?? null, 1, 'blockSize');
  checkCount(rank ?? null, 1, 'rank', blockSize);
}

const normal = (shape: readonly number[], variance: number) => (seed: number) =>
  randomNormal(shape, { seed, std: Math.sqrt(variance) });

/**
 * A dense layer's weight in which each block has a low rank, and nothing is shared: form II of cross-layer Tucker. It
 * projects by SVD.
 *
 * @param options The side of a block, and its `rank`.
 * @example
 * const layer = { outputs: 64, bias: false, weight: blockLowRankWeight({ blockSize: 32, rank: 2 }) };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, layer) }), { inputs: { x: [1, 64] } });
 * model.count().parameters; // => 512
 */
export function blockLowRankWeight(options: BlockLowRankOptions): Structure {
  checkOptions(options, ['rank', 'blockSize', 'middle'], 'blockLowRankWeight');
  checkSizes(options);
  const { blockSize, middle = false } = options;
  checkFlag(middle, 'middle');
  const layoutOf = (layer: WeightInfo): BlockLayout & { rank: number } => {
    const block = layer.shape.map((size) => Math.min(size, blockSize));
    return { ...gridOf(layer, block), rank: Math.min(options.rank, ...block) };
  };
  const startingAt = (start: readonly Tensor[]): Structure => ({
    name: `block rank ${options.rank}`,
    create(scope, layer) {
      const grid = layoutOf(layer);
      const { counts, block, rank } = grid;
      const variance = layer.std / Math.sqrt(rank);
      const left = scope.parameter('left', start[0] ?? normal([...counts, block[0], rank], variance));
      const right = scope.parameter('right', start[1] ?? normal([...counts, rank, block[1]], variance));
      if (!middle) return blockWeight('[p, q, x, a], [p, q, a, y]', [left, right], grid);
      const between = scope.parameter('middle', broadcastTo(eye(rank), [...counts, rank, rank]));
      return blockWeight('[p, q, x, a], [p, q, a, b], [p, q, b, y]', [left, between, right], grid);
    },
    check: (layer) => void layoutOf(layer),
    async project(weight, layer, { signal }) {
      const grid = layoutOf(layer);
      const fits: (readonly Tensor[])[] = [];
      for (const block of eachBlock(toBlocks(weight, grid.block))) {
        fits.push((await lowRank(block, { rank: grid.rank, signal })).factors);
      }
      const joined = (at: number): Tensor =>
        reshape(stack(fits.map((factors) => factors[at])), [...grid.counts, ...fits[0][at].shape]);
      return startingAt([joined(0), joined(1)]);
    },
  });
  return startingAt([]);
}

/** First values from a fit. `own` is a layer's `mixing`, or its `cores` if there is no bank. */
type FittedFactors = Partial<Record<'left' | 'right' | 'bank' | 'own', Tensor>>;

/** Only the first layer draws a shared factor, which can be most of the model. */
function sharedFactor(scope: Scope, name: string, shape: readonly number[], variance: number, start?: Tensor): Traced {
  const earlier = scope.registry.declared.get(scope.qualified(name))?.value;
  if (earlier && start && earlier !== start) {
    const advice = 'Fit those layers too, or give another `sharedName`.';
    throw new EinloomError('name', `Other layers already use '${scope.qualified(name)}'. ${advice}`);
  }
  if (earlier && sameShape(earlier.shape, shape)) return scope.parameter(name, earlier);
  return scope.parameter(name, start ?? normal(shape, variance));
}

function tuckerStructure(options: CrossLayerTuckerOptions, start: FittedFactors = {}): Structure {
  const { rank, blockSize, bankSize, sharedName = 'tucker' } = options;
  return {
    name: bankSize ? `cross-layer Tucker IV-${bankSize}-${rank}` : `cross-layer Tucker III-${rank}`,
    create(scope, layer) {
      const grid = gridOf(layer, [blockSize, blockSize]);
      const common = scope.root.at(sharedName);
      const left = sharedFactor(common, 'left', [blockSize, rank], 1 / blockSize, start.left);
      const right = sharedFactor(common, 'right', [rank, blockSize], 1 / blockSize, start.right);
      // Layers differ in spread, so only their own factor carries it.
      const variance = ((layer.std * blockSize) / rank) ** 2;
      if (!bankSize) {
        const cores = scope.parameter('cores', start.own ?? normal([...grid.counts, rank, rank], variance));
        return blockWeight('[x, a], [p, q, a, b], [b, y]', [left, cores, right], grid);
      }
      const bank = sharedFactor(common, 'bank', [bankSize, rank, rank], 1 / rank, start.bank);
      const fresh = normal([...grid.counts, bankSize], (variance * rank) / bankSize);
      const mixing = scope.parameter('mixing', start.own ?? fresh);
      return blockWeight('[x, a], [p, q, c], [c, a, b], [b, y]', [left, mixing, bank, right], grid);
    },
  };
}

/**
 * A dense layer's weight in which each block is `left S right`, with two bases that all layers share. S is the block's
 * own (form III), or with `bankSize` its own mixture of shared matrices (form IV). It starts at random; to start from
 * trained weights, use `fitCrossLayerTucker`.
 *
 * @param options The side of a block, and the `rank` of the bases.
 * @example
 * const layer = { outputs: 64, bias: false, weight: crossLayerTuckerWeight({ blockSize: 16, rank: 4 }) };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, layer) }), { inputs: { x: [1, 64] } });
 * model.count().parameters; // => 384
 */
export function crossLayerTuckerWeight(options: CrossLayerTuckerOptions): Structure {
  checkOptions(options, TUCKER_OPTIONS, 'crossLayerTuckerWeight');
  checkSizes(options);
  checkCount(options.bankSize, 1, 'bankSize');
  return tuckerStructure(options);
}

function chosenLayers(model: Model, names?: readonly string[]): Layer[] {
  const wanted = names ?? model.layers.flatMap(({ name, kind }) => (kind === 'dense' ? name : []));
  if (!isList(wanted) || wanted.length === 0) refuse('fitCrossLayerTucker', 'layers', 'a list of dense layers', wanted);
  return [...new Set(wanted)].map((name) => layerNamed(model, name));
}

/**
 * Fits `crossLayerTuckerWeight` to the weights of many layers at once, by a Tucker decomposition of the stack of their
 * blocks. It gives a structure for each layer, for `restructure`.
 *
 * @param model A trained model.
 * @param options As for `crossLayerTuckerWeight`, and the `layers` to fit.
 * @example
 * const inputs = { x: [1, 64] };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 64 }) }), { inputs });
 * const small = await restructure(model, await fitCrossLayerTucker(model, { blockSize: 16, rank: 4 }));
 * small.count().parameters; // => 448
 */
export async function fitCrossLayerTucker(
  model: Model,
  options: CrossLayerFitOptions,
): Promise<Record<string, Structure>> {
  checkOptions(options, [...TUCKER_OPTIONS, 'layers', 'maxIterations', 'onProgress', 'signal'], 'fitCrossLayerTucker');
  checkSizes(options);
  const { rank, blockSize, bankSize, maxIterations, onProgress, signal } = options;
  const layers = chosenLayers(model, options.layers);
  const block = [blockSize, blockSize];
  const grids = layers.map((layer) => gridOf(layer, block));
  const blocks = concat(layers.map(({ name }) => reshape(toBlocks(model.weight(name), block), [-1, ...block])));
  checkCount(bankSize, 1, 'bankSize', Math.min(blocks.shape[0], rank ** 2));
  const ranks = bankSize ? { rank: [bankSize, rank, rank] } : { rank, axis: [1, 2] };
  const [core, ...bases] = (await tucker(blocks, { ...ranks, maxIterations, onProgress, signal })).factors;
  const [left, right] = bases.slice(-2);
  const common = { left, right: transpose(right), bank: bankSize ? core : undefined };
  const all = bankSize ? bases[0] : core;
  let stop = 0;
  const structures = grids.map(({ counts }) => {
    const start = stop;
    stop += elementCount(counts);
    const own = reshape(slice(all, { start, stop }), [...counts, ...all.shape.slice(1)]);
    const fitted: Structure = { ...tuckerStructure(options, { ...common, own }), project: () => fitted };
    return fitted;
  });
  return Object.fromEntries(layers.map(({ name }, at) => [name, structures[at]]));
}
