/** Adaptive Fastfood (Yang et al., "Deep Fried Convnets"), and the random features that it comes from. */

import { EinloomError } from '../../base/errors.js';
import { checkChoice, checkCount, checkFlag, checkOptions } from '../../base/options.js';
import { createRandom } from '../../base/random.js';
import { describeValue, elementCount, type Tensor } from '../../base/tensor.js';
import { cos, div, less, mul, relu, sin, sub } from '../../ops/elementwise.js';
import { concat } from '../../ops/join.js';
import { gather } from '../../ops/lookup.js';
import { pad } from '../../ops/pad.js';
import { randomNormal, randomUniform } from '../../ops/random.js';
import { norm } from '../../ops/reduce.js';
import { reshape } from '../../ops/reshape.js';
import { slice } from '../../ops/slice.js';
import { hadamard } from '../../ops/transforms.js';
import type { Traced } from '../../runtime/trace/traced.js';
import { matrixOf } from '../identity.js';
import type { WeightInfo } from '../layer.js';
import { dropout } from '../layers/dropout.js';
import { dense } from '../layers/linear.js';
import type { Scope } from '../scope.js';
import type { Structure, Weight } from '../structure.js';

/** The options of `fastfoodWeight`. */
export interface FastfoodOptions {
  /** Keeps the diagonals at their random values. False by default. */
  frozen?: boolean;
  /** For a dense layer: the rate before `B`, after the permutation and after `S`, or one rate for all three. */
  dropout?: number | readonly [number, number, number];
}

/** The options of `fastfoodFeatures`. */
export interface FastfoodFeatureOptions {
  /** The number of random directions. The Gaussian kernel has two features for each. */
  outputs: number;
  /** `'gaussian'` by default. */
  kernel?: 'gaussian' | 'arc-cosine';
  /** The input is divided by this. 1 by default. */
  lengthScale?: number;
  /** True by default. Training the diagonals learns the kernel. */
  frozen?: boolean;
}

/** How many square blocks are stacked to give the outputs, and their side, which is a power of two. */
type StackShape = readonly [number, number];

/** Each block's own shuffle, as positions among all the blocks. */
function permutations([blocks, width]: StackShape, seed: number): Tensor {
  const random = createRandom(seed);
  const data = new Int32Array(blocks * width);
  for (let at = 0; at < data.length; at++) {
    const other = at - Math.floor(random() * ((at % width) + 1));
    data[at] = data[other];
    data[other] = at;
  }
  return { data, shape: [blocks, width] };
}

/** The lengths of standard normal vectors of `width` entries, each in constant time by Marsaglia and Tsang's method. */
function gaussianLengths([blocks, width]: StackShape, seed: number): Tensor {
  const random = createRandom(seed);
  const center = width / 2 - 1 / 3;
  const draw = (): number => {
    for (;;) {
      const normal = Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random());
      const cube = (1 + normal / Math.sqrt(9 * center)) ** 3;
      if (cube > 0 && Math.log(random()) < normal ** 2 / 2 + center * (1 - cube + Math.log(cube)))
        return Math.sqrt(2 * center * cube);
    }
  };
  return { data: Float32Array.from({ length: blocks * width }, draw), shape: [blocks, width] };
}

function declare(scope: Scope, stack: StackShape, outputs: number, frozen: boolean) {
  const gaussians = randomNormal(stack, { seed: scope.seedOf('g') });
  const signs = (seed: number): Tensor => sub(mul(less(randomUniform(stack, { seed }), 0.5), 2), 1);
  // All the rows of a block are equally long, where those of a Gaussian matrix vary.
  const scales = (seed: number): Tensor => {
    const ratios = div(gaussianLengths(stack, seed), norm(gaussians, { axis: 1, keepDims: true }));
    return slice(reshape(ratios, [-1]), { stop: outputs });
  };
  return {
    b: scope.parameter('b', signs, { frozen }),
    permutation: scope.parameter('permutation', (seed) => permutations(stack, seed)),
    g: scope.parameter('g', gaussians, { frozen }),
    s: scope.parameter('s', scales, { frozen }),
  };
}

function dropoutRates({ dropout: given = 0 }: FastfoodOptions): readonly number[] {
  const rates: readonly unknown[] = Array.isArray(given) ? given : [given, given, given];
  if (rates.length === 3 && rates.every((rate) => typeof rate === 'number' && rate >= 0 && rate < 1))
    return rates as number[];
  const rule = 'a rate from 0 up to 1, or three of them';
  throw new EinloomError('argument', `\`dropout\` must be ${rule}, but is ${describeValue(given)}.`);
}

function stackedBlocks(scope: Scope, layer: WeightInfo, frozen: boolean, rates: readonly number[]): Weight {
  const { shape, outputs, std } = layer;
  const inputs = elementCount(shape.slice(0, -1));
  const width = 2 ** Math.ceil(Math.log2(Math.max(inputs, 2)));
  const blocks = Math.ceil(outputs / width);
  const { b, permutation, g, s } = declare(scope, [blocks, width], outputs, frozen);
  const product = (x: Traced, drop = (value: Traced, _place: number): Traced => value): Traced => {
    const batch = x.shape.slice(0, -1);
    const flat = (value: Traced): Traced => reshape(value, [...batch, blocks * width]);
    const padded = reshape(pad(drop(x, 0), [[0, width - inputs]], { axis: [-1] }), [...batch, 1, width]);
    const shuffled = gather(flat(hadamard(mul(padded, b))), permutation, { axis: -1 });
    const mixed = slice(flat(hadamard(mul(drop(shuffled, 1), g))), { axis: -1, stop: outputs });
    return drop(mul(mixed, mul(s, std / Math.sqrt(width))), 2);
  };
  return {
    whole: reshape(matrixOf(product, inputs, outputs), shape),
    multiply: (x) => product(x, (value, place) => dropout(scope.at(`dropout${place}`), value, rates[place])),
  };
}

/**
 * A weight made of three diagonals and two Hadamard transforms, which costs `O(d log d)` to apply.
 *
 * It has stacked blocks `(std / sqrt(d)) diag(s) H diag(g) Π H diag(b)`, where `H` is the Hadamard matrix and `d` the
 * inputs, padded to a power of two. It starts as an imitation of a Gaussian matrix. The constant stays outside `s`, so
 * that all three diagonals are of order 1 and one learning rate suits them. There is no projection from a dense weight.
 *
 * @param options Whether the diagonals train, and the dropout between them.
 * @example
 * const layer = { outputs: 64, bias: false, weight: fastfoodWeight() };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, layer) }), { inputs: { x: [1, 64] } });
 * model.count().parameters; // => 192
 */
export function fastfoodWeight(options: FastfoodOptions = {}): Structure {
  checkOptions(options, ['frozen', 'dropout'], 'fastfoodWeight');
  checkFlag(options.frozen, 'frozen');
  const { frozen = false } = options;
  const rates = dropoutRates(options);
  return {
    name: frozen ? 'frozen Fastfood' : 'Fastfood',
    create(scope, layer) {
      if (layer.kind !== 'dense' && rates.some((rate) => rate > 0)) {
        const problem = `'${scope.name}' is not a dense layer`;
        throw new EinloomError('argument', `${problem}, so Fastfood has no \`dropout\` there.`);
      }
      return stackedBlocks(scope, layer, frozen, rates);
    },
  };
}

/**
 * Random features whose inner products estimate a kernel: the Gaussian `exp(-|x - y|² / (2 lengthScale²))`, or the
 * arc-cosine kernel of degree 1. The directions are a dense layer `name` with a Fastfood weight.
 *
 * @param scope The model's `net`, or a part of it.
 * @param name The layer's name.
 * @param x The points, with their coordinates on the last axis.
 * @param options The number of directions, and the kernel.
 * @example
 * const model = createModel(({ x }, net) => ({ y: fastfoodFeatures(net, 'features', x, { outputs: 64 }) }), {
 *   inputs: { x: [1, 16] },
 * });
 * model.apply({ x: ones([1, 16]) }).y.shape; // => [1, 128]
 */
export function fastfoodFeatures(scope: Scope, name: string, x: Traced, options: FastfoodFeatureOptions): Traced {
  checkOptions(options, ['outputs', 'kernel', 'lengthScale', 'frozen'], 'fastfoodFeatures');
  const { outputs, kernel = 'gaussian', lengthScale = 1, frozen = true } = options;
  checkCount(outputs ?? null, 1, 'outputs');
  checkChoice(kernel, ['gaussian', 'arc-cosine'], 'kernel');
  if (!(Number.isFinite(lengthScale) && lengthScale > 0))
    throw new EinloomError('argument', `\`lengthScale\` must be above 0, but is ${describeValue(lengthScale)}.`);
  const y = dense(scope.at(name), x, {
    outputs,
    bias: false,
    std: 1 / lengthScale,
    weight: fastfoodWeight({ frozen }),
  });
  if (kernel === 'arc-cosine') return mul(relu(y), Math.sqrt(2 / outputs));
  return mul(concat([cos(y), sin(y)], { axis: -1 }), Math.sqrt(1 / outputs));
}
