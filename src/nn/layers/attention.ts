/** Multi-head attention, with grouped keys, masks and rotary position embeddings. */

import { EinloomError } from '../../base/errors.js';
import { checkCount, checkFlag, checkOptions } from '../../base/options.js';
import { elementCount } from '../../base/tensor.js';
import { formatShape, sameShape } from '../../ir/size.js';
import { refuse } from '../../ops/arguments.js';
import { einsum } from '../../ops/einsum.js';
import { add, cos, lessEqual, mul, sin, where } from '../../ops/elementwise.js';
import { softmax } from '../../ops/normalize.js';
import { outer } from '../../ops/products.js';
import { flip, iota } from '../../ops/rearrange.js';
import { reshape } from '../../ops/reshape.js';
import { tensor } from '../../ops/tensor.js';
import type { Traced } from '../../runtime/trace/traced.js';
import type { Scope } from '../scope.js';
import type { Structure } from '../structure.js';
import { dense, featuresOf } from './linear.js';

/** The options of `net.attention`. */
export interface AttentionOptions {
  /** How many heads the features are divided among. */
  heads: number;
  /** Fewer heads for keys and values, each shared by neighboring query heads. */
  keyHeads?: number;
  /** Whether a position sees only itself and those before it. */
  causal?: boolean;
  /**
   * Not zero for the keys that may be seen: `[batch, key]`, as for padding, or `[batch, query, key]`. The batch may be
   * 1. A query that sees no key has weights of 0.
   */
  mask?: Traced;
  /** The base of rotary position embeddings on neighboring pairs of features, such as 10,000. None by default. */
  rotary?: number;
  /** What keys and values come from; `x` by default. */
  memory?: Traced;
  /** Whether the four projections have a bias. */
  bias?: boolean;
  /** The structure of the weights of all four projections; dense by default. */
  weight?: Structure;
}

/** The angle by which each pair of features turns from one position to the next. */
export const rotaryFrequencies = (base: number, depth: number): number[] =>
  Array.from({ length: depth / 2 }, (_, pair) => base ** ((-2 * pair) / depth));

/** Which features turn together: neighbors, or one from each half of a head. */
export type RotaryPairs = 'neighbors' | 'halves';

/** Turns each pair of features by an angle in proportion to its position. `x` is `[batch, position, ..., depth]`. */
export function rotated(x: Traced, frequencies: readonly number[], pairs: RotaryPairs): Traced {
  const [batch, length] = x.shape;
  const axesOf = (count: number, members: number): number[] =>
    pairs === 'neighbors' ? [count, members] : [members, count];
  const angles = reshape(outer(iota(length), tensor([...frequencies])), [length, 1, ...axesOf(frequencies.length, 1)]);
  const split = reshape(x, [batch, length, -1, ...axesOf(frequencies.length, 2)]);
  const partners = flip(split, { axis: pairs === 'neighbors' ? -1 : -2 });
  const sines = mul(sin(angles), reshape(tensor([-1, 1]), axesOf(1, 2)));
  return reshape(add(mul(split, cos(angles)), mul(partners, sines)), x.shape) as Traced;
}

function depthOf(scope: Scope, x: Traced, { heads, keyHeads = heads, rotary }: AttentionOptions): number {
  checkCount(heads ?? null, 1, 'heads');
  checkCount(keyHeads, 1, 'keyHeads');
  const depth = featuresOf(x, scope) / heads;
  if (x.shape.length === 3 && heads % keyHeads === 0 && depth % (rotary ? 2 : 1) === 0) return depth;
  const rule = `[batch, position, features], with ${rotary ? 'an even' : 'a whole'} number of features for each of ${heads} heads, which ${keyHeads} key heads divide`;
  throw new EinloomError('shape', `'${scope.name}' needs ${rule}, but was given shape ${formatShape(x.shape)}.`);
}

/** `scores` is `[batch, keyHead, group, query, key]`. */
function maskedSoftmax(scope: Scope, scores: Traced, mask: Traced): Traced {
  const [batch, , , queries, keys] = scores.shape;
  const shape = mask.shape ?? [];
  const rows = shape[0] === 1 ? 1 : batch;
  if (!sameShape(shape, [rows, keys]) && !sameShape(shape, [rows, queries, keys])) {
    const shapes = `${formatShape([batch, keys])} or ${formatShape([batch, queries, keys])}`;
    throw new EinloomError(
      'shape',
      `'${scope.name}' needs a mask of shape ${shapes}, but was given ${formatShape(shape)}.`,
    );
  }
  const seen = reshape(mask, [rows, 1, 1, shape.length === 2 ? 1 : queries, keys]);
  return softmax(where(seen, scores, -Infinity), { zeroIfMasked: true });
}

/**
 * How much each query attends to each key, as `[batch, keyHead, group, query, key]`. `queries` is `[batch, query, keyHead,
 * group, depth]` and `keys` is `[batch, key, keyHead, depth]`. A causal query sees at most `window` positions.
 */
export function attentionWeights(
  scope: Scope,
  queries: Traced,
  keys: Traced,
  { causal, mask, window }: Pick<AttentionOptions, 'causal' | 'mask'> & { window?: number },
): Traced {
  let scores = einsum('bqghd,bkgd,->bghqk', queries, keys, (keys.shape[3] as number) ** -0.5);
  if (causal) {
    const key = iota(keys.shape[1]);
    const query = reshape(iota(queries.shape[1]), [queries.shape[1], 1]);
    scores = where(lessEqual(key, query), scores, -Infinity);
    if (window) scores = where(lessEqual(query, add(key, window - 1)), scores, -Infinity);
  }
  return mask === undefined ? softmax(scores) : maskedSoftmax(scope, scores, mask);
}

/** The heads' mixtures of `values`, which is shaped as the keys are, side by side: `[batch, query, features]`. */
export function attended(weights: Traced, values: Traced): Traced {
  const mixed = einsum('bghqk,bkgd->bqghd', weights, values);
  return reshape(mixed, [...mixed.shape.slice(0, 2), -1]);
}

export function attention(scope: Scope, x: Traced, options: AttentionOptions): Traced {
  checkOptions(options, ['heads', 'keyHeads', 'causal', 'mask', 'rotary', 'memory', 'bias', 'weight'], 'attention');
  const { heads, keyHeads = heads, causal, mask, rotary, memory = x, bias, weight } = options;
  checkFlag(causal, 'causal');
  if (rotary && !(Number.isFinite(rotary) && rotary > 0)) refuse('attention', 'rotary', 'a base such as 10000', rotary);
  const depth = depthOf(scope, x, options);
  const project = (name: string, from: Traced, groups: readonly number[]): Traced => {
    const outputs = elementCount(groups) * depth;
    return reshape(dense(scope.at(name), from, { outputs, bias, weight }), [
      ...from.shape.slice(0, 2),
      ...groups,
      depth,
    ]);
  };
  const place = (values: Traced): Traced =>
    rotary ? rotated(values, rotaryFrequencies(rotary, depth), 'neighbors') : values;
  const queries = place(project('query', x, [keyHeads, heads / keyHeads]));
  const keys = place(project('key', memory, [keyHeads]));
  // A shared layer has `weights2` for its second use.
  const use = scope.registry.layers.get(scope.qualified('query'))?.uses ?? 1;
  const weights = scope.expose(
    `weights${use > 1 ? use : ''}`,
    attentionWeights(scope, queries, keys, { causal, mask }),
  );
  const mixed = attended(weights, project('value', memory, [keyHeads]));
  return dense(scope.at('output'), mixed, { outputs: heads * depth, bias, weight });
}
