/** Bilinear pooling: from a feature map `[batch, ...spatial, channels]` to a vector of its second-order statistics. */

import { EinloomError } from '../../base/errors.js';
import { checkChoice, checkCount, checkFlag, checkOptions } from '../../base/options.js';
import { checkTensor, describeValue, type ReadonlyTensor, type Tensor } from '../../base/tensor.js';
import { formatShape, product } from '../../ir/size.js';
import { eigh } from '../../linalg/index.js';
import { einsum } from '../../ops/einsum.js';
import { cast, floor, mul, signedSqrt, sub } from '../../ops/elementwise.js';
import { stack } from '../../ops/join.js';
import { gather } from '../../ops/lookup.js';
import { l2Normalize } from '../../ops/normalize.js';
import { matmul } from '../../ops/products.js';
import { randomNormal, randomUniform } from '../../ops/random.js';
import { mean } from '../../ops/reduce.js';
import { reshape } from '../../ops/reshape.js';
import { eye } from '../../ops/tensor.js';
import type { Traced } from '../../runtime/trace/traced.js';
import { featuresOf } from '../layers/linear.js';
import type { Scope } from '../scope.js';

/** The options of every second-order pooling. */
export interface SecondOrderOptions {
  /** Whether the result gets a signed square root, and then unit length. True by default. */
  normalize?: boolean;
  /**
   * First takes the share `strength` (0.6) of each map's dominant direction away, found by `iterations` (2) of the
   * power method. `{}` asks for those defaults.
   */
  damping?: { iterations?: number; strength?: number };
}

/** The options of `kroneckerPooling`. */
export interface KroneckerPoolingOptions extends SecondOrderOptions {
  /** The channels of the two projections, `[a, b]`, or one size for both. The result has `a * b` entries. */
  size: number | readonly [number, number];
  /** The size of the identity in each projection. It divides the channels, `a` and `b`. With 1 they are dense. */
  groups: number;
  /** How many Kronecker products are summed; 2 by default. */
  rank?: number;
  /** The projections have their identities on 'opposite' sides by default, or on the 'same' one, or 'trained'. */
  identities?: 'opposite' | 'same' | 'trained';
}

/** The options of `bilinearPooling`. */
export interface BilinearPoolingOptions extends SecondOrderOptions {
  /** Keeps only the entries on and above the diagonal. False by default. */
  triangle?: boolean;
}

/** The options of `pcaPooling`. */
export interface PcaPoolingOptions extends SecondOrderOptions {
  /** The channels of the projection. The result has `size * size` entries. */
  size: number;
  /** Features whose last axis is the channels. The projection starts from their principal components, or at random. */
  sample?: ReadonlyTensor;
}

/** The options of `progressivePooling`. */
export interface ProgressivePoolingOptions extends SecondOrderOptions {
  /** The channels of the second projection. The result has `size * size` entries. */
  size: number;
  /** The channels of the first projection; 256 by default. */
  hidden?: number;
}

/** The options of `randomMaclaurinPooling`. */
export interface RandomMaclaurinPoolingOptions extends SecondOrderOptions {
  /** The length of the result. */
  outputs: number;
  /** Keeps the random signs from training. True by default. */
  frozen?: boolean;
}

/** Gives the statistics, in any shape, of `[batch, position, channels]`. */
type PoolStatistics = (scope: Scope, features: Traced, channels: number) => Traced;

const COMMON = ['normalize', 'damping'];

/** Takes away part of each map's dominant direction, which the power method finds. */
function damped(
  scope: Scope,
  x: Traced,
  channels: number,
  options: NonNullable<SecondOrderOptions['damping']>,
): Traced {
  checkOptions(options, ['iterations', 'strength'], 'damping');
  const { iterations = 2, strength = 0.6 } = options;
  checkCount(iterations, 1, 'iterations');
  if (!(typeof strength === 'number' && strength >= 0 && strength <= 1))
    throw new EinloomError('argument', `\`strength\` must be from 0 to 1, but is ${describeValue(strength)}.`);
  const start = scope.parameter('direction', (seed) => randomNormal([channels], { seed }), { frozen: true });
  let direction = l2Normalize(einsum('bnc,bne,e->bc', x, x, start));
  for (let done = 1; done < iterations; done++) direction = l2Normalize(einsum('bnc,bne,be->bc', x, x, direction));
  return sub(x, einsum('bne,be,bc,->bnc', x, direction, direction, strength));
}

function pooled(
  scope: Scope,
  x: Traced,
  { normalize = true, damping }: SecondOrderOptions,
  pool: PoolStatistics,
): Traced {
  checkFlag(normalize, 'normalize');
  const channels = featuresOf(x, scope);
  if (x.shape.length < 3) {
    const found = formatShape(x.shape);
    throw new EinloomError(
      'shape',
      `'${scope.name}' needs [batch, ...spatial, channels], but was given shape ${found}.`,
    );
  }
  const features = reshape(x, [x.shape[0], product(x.shape.slice(1, -1)), channels]);
  const statistics = pool(
    scope,
    damping === undefined ? features : damped(scope, features, channels, damping),
    channels,
  );
  const flat = reshape(statistics, [x.shape[0], product(statistics.shape.slice(1))]);
  return normalize ? l2Normalize(signedSqrt(flat)) : flat;
}

/** A trained projection, which starts so as to keep the variance of the `inputs` channels that it mixes. */
const projection = (scope: Scope, name: string, shape: readonly number[], inputs = shape[0]): Traced =>
  scope.parameter(name, (seed) => randomNormal(shape, { seed, std: inputs ** -0.5 }));

const gram = (features: Traced): Traced => einsum('bni,bnj->bij', features, features);

function sizesOf({ size }: KroneckerPoolingOptions): readonly number[] {
  const sizes = Array.isArray(size) && size.length === 2 ? size : ([size, size] as number[]);
  for (const each of sizes) checkCount(each ?? null, 1, 'size');
  return sizes;
}

/**
 * Pools feature maps into a compact vector of the products of their channels.
 *
 * This is two-level Kronecker pooling: the Gram matrix of the channels, projected by a sum of `rank` Kronecker products
 * whose factors are Kronecker products with an identity. It has `rank * (a + b) * channels / groups^2` parameters.
 *
 * @param scope The model's `net`, or a part of it.
 * @param name The layer's name.
 * @param x Feature maps, `[batch, ...positions, channels]`.
 * @param options The `size` of the projections, and the number of `groups`.
 * @example
 * const model = createModel(({ x }, net) => ({ y: kroneckerPooling(net, 'pool', x, { size: 8, groups: 4 }) }), {
 *   inputs: { x: [1, 7, 7, 32] },
 * });
 * model.apply({ x: ones([1, 7, 7, 32]) }).y.shape; // => [1, 64]
 */
export function kroneckerPooling(scope: Scope, name: string, x: Traced, options: KroneckerPoolingOptions): Traced {
  checkOptions(options, ['size', 'groups', 'rank', 'identities', ...COMMON], 'kroneckerPooling');
  const [a, b] = sizesOf(options);
  const { groups, rank = 2, identities = 'opposite' } = options;
  checkCount(groups ?? null, 1, 'groups');
  checkCount(rank, 1, 'rank');
  checkChoice(identities, ['opposite', 'same', 'trained'], 'identities');
  return pooled(scope.at(name), x, options, (own, features, channels) => {
    if ([channels, a, b].some((size) => size % groups !== 0)) {
      const sizes = `its ${channels} channels and its size, ${a} x ${b}`;
      throw new EinloomError('shape', `'${own.name}' needs groups that divide ${sizes}, but was given ${groups}.`);
    }
    const width = channels / groups;
    const left = projection(own, 'left', [rank, a / groups, width], width);
    const right = projection(own, 'right', [rank, b / groups, width], width * rank);
    const view = (...sizes: number[]): Traced => reshape(features, [...features.shape.slice(0, 2), ...sizes]);
    const blocks = view(groups, width);
    const strides = view(width, groups);
    if (identities === 'opposite') return einsum('qik,qjl,bngk,bnlh->bgijh', left, right, blocks, strides);
    if (identities === 'same') return einsum('qik,qjl,bngk,bnhl->bgihj', left, right, blocks, blocks);
    const mixers = ['leftGroups', 'rightGroups'].map((part) =>
      own.parameter(part, stack(new Array(rank).fill(eye(groups))) as Tensor),
    );
    return einsum('qeg,qfh,qik,qjl,bngk,bnlh->beijf', ...mixers, left, right, blocks, strides);
  });
}

function upperTriangle(size: number): Tensor {
  const data = Int32Array.from({ length: size * size }, (_, at) => at).filter(
    (at) => at % size >= Math.floor(at / size),
  );
  return { data, shape: [data.length] };
}

/**
 * Pools feature maps into the product of each pair of channels, summed over the positions: their Gram matrix.
 *
 * @param scope The model's `net`, or a part of it.
 * @param name The layer's name.
 * @param x Feature maps, `[batch, ...positions, channels]`.
 * @param options `triangle` keeps only the entries on and above the diagonal.
 * @example
 * const model = createModel(({ x }, net) => ({ y: bilinearPooling(net, 'pool', x) }), {
 *   inputs: { x: [1, 7, 7, 32] },
 * });
 * model.apply({ x: ones([1, 7, 7, 32]) }).y.shape; // => [1, 1024]
 */
export function bilinearPooling(scope: Scope, name: string, x: Traced, options: BilinearPoolingOptions = {}): Traced {
  checkOptions(options, ['triangle', ...COMMON], 'bilinearPooling');
  checkFlag(options.triangle, 'triangle');
  return pooled(scope.at(name), x, options, (own, features, channels) => {
    const flat = reshape(gram(features), [x.shape[0], channels * channels]);
    return options.triangle ? gather(flat, own.parameter('entries', upperTriangle(channels)), { axis: 1 }) : flat;
  });
}

/**
 * Pools feature maps into the Gram matrix of the channels after a trained `projection`, which can start from their
 * principal components.
 *
 * @param scope The model's `net`, or a part of it.
 * @param name The layer's name.
 * @param x Feature maps, `[batch, ...positions, channels]`.
 * @param options The `size` of the projection, and a `sample` to start it from.
 * @example
 * const model = createModel(({ x }, net) => ({ y: pcaPooling(net, 'pool', x, { size: 8 }) }), {
 *   inputs: { x: [1, 7, 7, 32] },
 * });
 * model.apply({ x: ones([1, 7, 7, 32]) }).y.shape; // => [1, 64]
 */
export function pcaPooling(scope: Scope, name: string, x: Traced, options: PcaPoolingOptions): Traced {
  checkOptions(options, ['size', 'sample', ...COMMON], 'pcaPooling');
  const { size, sample } = options;
  return pooled(scope.at(name), x, options, (own, features, channels) => {
    checkCount(size ?? null, 1, 'size', channels);
    const weight = sample
      ? own.parameter('projection', principalComponents(own, sample, channels, size))
      : projection(own, 'projection', [channels, size]);
    return gram(matmul(features, weight));
  });
}

function principalComponents({ name }: Scope, sample: ReadonlyTensor, channels: number, rank: number): Tensor {
  checkTensor(sample, `The sample of '${name}'`);
  if (sample.shape.at(-1) !== channels)
    throw new EinloomError(
      'shape',
      `'${name}' has ${channels} channels, but a sample of shape ${formatShape(sample.shape)}.`,
    );
  const rows = reshape(sample, [-1, channels]);
  const centered = sub(rows, mean(rows, { axis: 0 }));
  return cast(eigh(einsum('ni,nj->ij', centered, centered), { rank }).vectors, 'f32');
}

/**
 * As `pcaPooling`, with two trained projections in a row: to `hidden` channels, and then to `size`.
 *
 * @param scope The model's `net`, or a part of it.
 * @param name The layer's name.
 * @param x Feature maps, `[batch, ...positions, channels]`.
 * @param options The channels of the two projections.
 * @example
 * const model = createModel(({ x }, net) => ({ y: progressivePooling(net, 'pool', x, { hidden: 16, size: 8 }) }), {
 *   inputs: { x: [1, 7, 7, 32] },
 * });
 * model.apply({ x: ones([1, 7, 7, 32]) }).y.shape; // => [1, 64]
 */
export function progressivePooling(scope: Scope, name: string, x: Traced, options: ProgressivePoolingOptions): Traced {
  checkOptions(options, ['size', 'hidden', ...COMMON], 'progressivePooling');
  const { size, hidden = 256 } = options;
  checkCount(size ?? null, 1, 'size');
  checkCount(hidden, 1, 'hidden');
  return pooled(scope.at(name), x, options, (own, features, channels) =>
    gram(
      matmul(matmul(features, projection(own, 'first', [channels, hidden])), projection(own, 'second', [hidden, size])),
    ),
  );
}

/**
 * Pools feature maps by the Random Maclaurin method: each output is the product of two projections by random signs,
 * summed over the positions.
 *
 * @param scope The model's `net`, or a part of it.
 * @param name The layer's name.
 * @param x Feature maps, `[batch, ...positions, channels]`.
 * @param options The number of `outputs`.
 * @example
 * const model = createModel(({ x }, net) => ({ y: randomMaclaurinPooling(net, 'pool', x, { outputs: 100 }) }), {
 *   inputs: { x: [1, 7, 7, 32] },
 * });
 * model.apply({ x: ones([1, 7, 7, 32]) }).y.shape; // => [1, 100]
 */
export function randomMaclaurinPooling(
  scope: Scope,
  name: string,
  x: Traced,
  options: RandomMaclaurinPoolingOptions,
): Traced {
  checkOptions(options, ['outputs', 'frozen', ...COMMON], 'randomMaclaurinPooling');
  const { outputs, frozen = true } = options;
  checkCount(outputs ?? null, 1, 'outputs');
  checkFlag(frozen, 'frozen');
  return pooled(scope.at(name), x, options, (own, features, channels) => {
    const signs = (seed: number): Tensor =>
      sub(mul(2, floor(randomUniform([channels, outputs], { seed, high: 2 }))), 1);
    const [left, right] = ['left', 'right'].map((side) => own.parameter(side, signs, { frozen }));
    return einsum('bnc,ck,bne,ek->bk', features, left, features, right);
  });
}
