/** The layers that have a weight: dense, convolution and embedding. */

import { EinloomError } from '../../base/errors.js';
import { checkCount, checkFlag, checkOptions } from '../../base/options.js';
import { elementCount, type Tensor } from '../../base/tensor.js';
import { channelsLastAdvice, seemsChannelsFirst } from '../../ir/channels.js';
import { formatShape } from '../../ir/size.js';
import type { ConvOptions } from '../../ops/conv.js';
import { add } from '../../ops/elementwise.js';
import { zeros } from '../../ops/tensor.js';
import { Traced } from '../../runtime/trace/traced.js';
import { activationName, type Layer, type LayerKind, type WeightInfo } from '../layer.js';
import { type Scope, tracedArgument } from '../scope.js';
import { adaptersOf, denseWeight, type Structure } from '../structure.js';
import { applyWeight, createWeight } from '../weight.js';

/** The options of each layer that has a weight. */
export interface WeightOptions {
  /** `denseWeight()` by default. */
  weight?: Structure;
  /**
   * The spread of the whole weight's first entries: by default `sqrt(1 / inputs)`, counting the window. 1 for an
   * embedding.
   */
  std?: number;
}

/** The options of `net.dense`. */
export interface DenseOptions extends WeightOptions {
  /** The number of features, or channels, in the result. */
  outputs: number;
  /** True by default. */
  bias?: boolean;
}

/** The options of `net.conv`. */
export interface ConvLayerOptions extends DenseOptions, ConvOptions {
  /** The size of the window along each spatial axis, or one size for all. */
  window: number | readonly number[];
}

/** The options of `net.embedding`. */
export interface EmbeddingOptions extends WeightOptions {
  /** The number of rows. The ids are below it. */
  tokens: number;
  /** The length of a row. */
  outputs: number;
}

/** The size of the last axis, which a layer's parameters must know. */
export function featuresOf(x: Traced, { name }: Scope): number {
  const size = tracedArgument(x, name).shape.at(-1);
  if (typeof size === 'number' && size > 0) return size;
  throw new EinloomError(
    'shape',
    `'${name}' needs a last axis of a fixed size, but was given shape ${formatShape(x.shape)}.`,
  );
}

/** A name that is used again must stand for the same layer. */
function checkShared({ name, registry }: Scope, layer: Pick<Layer, 'kind' | 'shape' | 'options' | 'structure'>): void {
  const earlier = registry.layers.get(name);
  const signature = ({ kind, shape, options, structure }: typeof layer): string =>
    JSON.stringify([kind, shape, options, structure]);
  if (earlier && signature(earlier) !== signature(layer))
    throw new EinloomError('name', `'${name}' is already another layer. A name is used again only to share a layer.`);
}

function infoOf(name: string, kind: LayerKind, shape: readonly number[], std: number): WeightInfo {
  const [inputs, outputs] = shape.slice(-2);
  return { name, kind, shape, window: shape.slice(0, -2), inputs, outputs, std };
}

/**
 * Makes a layer's weight, applies it, adds the bias, and records the layer and its activations. An input that depends on
 * the whole weight is given as a function of it.
 */
function weighted(
  scope: Scope,
  input: Traced | ((whole: Traced) => Traced),
  kind: LayerKind,
  shape: readonly number[],
  given: WeightOptions & { bias?: boolean },
  options: ConvOptions = {},
): Traced {
  const { name, registry } = scope;
  const { weight: structure = denseWeight(), bias = true, std = elementCount(shape.slice(0, -1)) ** -0.5 } = given;
  checkFlag(bias, 'bias');
  const info = infoOf(name, kind, shape, std);
  checkShared(scope, { kind, shape, options, structure: structure?.name });
  const weight = createWeight(structure, scope, info);
  const earlier = registry.layers.get(name);
  const adapters = adaptersOf(structure, registry.seed);
  const layer = {
    ...info,
    structure: structure.name,
    options,
    uses: (earlier?.uses ?? 0) + 1,
    hasAlgorithm: weight.hasAlgorithm,
    ...(adapters && { adapters }),
  };
  const recorded = registry.activations.get(activationName(name, 'weight'));
  const x = typeof input === 'function' ? input(recorded ? new Traced(recorded) : weight.whole) : input;
  const product = applyWeight(weight, layer, x);
  const output = bias ? add(product, scope.parameter('bias', zeros([info.outputs]))) : product;
  registry.layers.set(name, layer);
  if (!earlier) registry.activations.set(activationName(name, 'weight'), weight.whole.node);
  registry.activations.set(activationName(name, 'input', layer.uses), x.node);
  registry.activations.set(activationName(name, 'product', layer.uses), product.node);
  registry.activations.set(activationName(name, 'output', layer.uses), output.node);
  return output;
}

export function dense(scope: Scope, x: Traced, options: DenseOptions): Traced {
  checkOptions(options, ['outputs', 'bias', 'weight', 'std'], 'dense');
  checkCount(options.outputs ?? null, 1, 'outputs');
  return weighted(scope, x, 'dense', [featuresOf(x, scope), options.outputs], options);
}

/**
 * A dense layer without a bias, which `loop` applies step by step with the whole weight. The loop also gives the inputs
 * of all its steps. The layer's activations follow from those, and cost nothing unless they are read.
 */
export function denseInLoop<T>(
  scope: Scope,
  shape: readonly [inputs: number, outputs: number],
  weight: Structure | undefined,
  loop: (whole: Traced) => { inputs: Traced; result: T },
): T {
  let result: T | undefined;
  const inputsOf = (whole: Traced): Traced => {
    const looped = loop(whole);
    result = looped.result;
    return looped.inputs;
  };
  weighted(scope, inputsOf, 'dense', shape, { weight, bias: false });
  return result as T;
}

/** Such images convolve without an error, along their channels. An error would refuse the rare model that means to. */
function warnOfChannelsFirst(scope: Scope, x: Traced, window: readonly number[]): void {
  if (scope.registry.layers.size > 0 || scope.registry.source || window[0] === 1 || !seemsChannelsFirst(x.shape))
    return;
  const problem = `'${scope.name}' takes the last axis of its input ${formatShape(x.shape)} for the channels.`;
  console.warn(`einloom: ${problem}${channelsLastAdvice('x', x.shape)}`);
}

/** A layer of which the model only reads the whole weight, `[...window, inputs, outputs]`, in ways of its own. */
export function bareWeight(scope: Scope, kind: LayerKind, initial: Tensor): Traced {
  const { name, registry } = scope;
  const info = infoOf(name, kind, initial.shape, 1);
  const { whole } = createWeight(denseWeight(initial), scope, info);
  registry.layers.set(name, { ...info, structure: 'dense', options: {}, uses: 0, hasAlgorithm: false });
  registry.activations.set(activationName(name, 'weight'), whole.node);
  return whole;
}

export function convolution(scope: Scope, x: Traced, options: ConvLayerOptions): Traced {
  checkOptions(
    options,
    ['outputs', 'window', 'stride', 'padding', 'dilation', 'groups', 'bias', 'weight', 'std'],
    'conv',
  );
  const { outputs, window, bias, weight, std, ...sliding } = options;
  const channels = featuresOf(x, scope);
  const groups = sliding.groups ?? 1;
  const sizes = Array.isArray(window) ? window : x.shape.slice(2).map(() => window);
  for (const size of sizes) checkCount(size ?? null, 1, 'window');
  checkCount(outputs ?? null, 1, 'outputs');
  if (channels % groups !== 0)
    throw new EinloomError('shape', `'${scope.name}' cannot split ${channels} channels into ${groups} groups.`);
  warnOfChannelsFirst(scope, x, sizes);
  return weighted(
    scope,
    x,
    'conv',
    [...sizes, channels / groups, outputs],
    { bias, weight, std },
    structuredClone(sliding),
  );
}

export function embedding(scope: Scope, ids: Traced, options: EmbeddingOptions): Traced {
  checkOptions(options, ['tokens', 'outputs', 'weight', 'std'], 'embedding');
  const { tokens, outputs, weight, std = 1 } = options;
  checkCount(tokens ?? null, 1, 'tokens');
  checkCount(outputs ?? null, 1, 'outputs');
  return weighted(scope, tracedArgument(ids, scope.name), 'embedding', [tokens, outputs], { weight, std, bias: false });
}
