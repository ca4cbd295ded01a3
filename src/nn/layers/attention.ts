/** Multi-head attention, with grouped keys, masks and rotary position embeddings. */

import { EinloomError } from '../../base/errors.js';
import { checkCount, checkFlag, checkOptions } from '../../base/options.js';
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
  /** Fewer heads for keys and values, each shared by neighbouring query heads. */
  keyHeads?: number;
  /** Whether a position sees only itself and those before it. */
  causal?: boolean;
  /**
   * Not zero for the keys that may be seen: `[batch, key]`, as for padding, or `[batch, query, key]`. The batch may be
   * 1. A query that sees no key has weights of 0.
   */
  mask?: Traced;
  /** The base of rotary position embeddings on neighbouring pairs of features, such as 10,000. None by default. */
  rotary?: number;
  /** What keys and values come from; `x` by default. */
  memory?: Traced;
  /** Whether the four projections have a bias. */
  bias?: boolean;
  /** The structure of the weights of all four projections; dense by default. */
  weight?: Structure;
}

/** Turns each pair of features by an angle in proportion to its position. `x` is `[batch, position, ..., depth]`. */
function rotated(x: Traced, base: number): Traced {
  const [batch, length, ...rest] = x.shape;
  const pairs = (rest.at(-1) as number) / 2;
  const frequencies = tensor(Array.from({ length: pairs }, (_, pair) => base ** (-pair / pairs)));
  const angles = reshape(outer(iota(length), frequencies), [length, 1, pairs, 1]);
  const split = reshape(x, [batch, length, -1, pairs, 2]);
  return reshape(
    add(mul(split, cos(angles)), mul(flip(split, { axis: -1 }), mul(sin(angles), tensor([-1, 1])))),
    x.shape,
  );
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

export function attention(scope: Scope, x: Traced, options: AttentionOptions): Traced {
  checkOptions(options, ['heads', 'keyHeads', 'causal', 'mask', 'rotary', 'memory', 'bias', 'weight'], 'attention');
  const { heads, keyHeads = heads, causal, mask, rotary, memory = x, bias, weight } = options;
  checkFlag(causal, 'causal');
  if (rotary && !(Number.isFinite(rotary) && rotary > 0)) refuse('attention', 'rotary', 'a base such as 10000', rotary);
  const depth = depthOf(scope, x, options);
  const project = (name: string, from: Traced, groups: readonly number[]): Traced => {
    const outputs = groups.reduce((count, size) => count * size, depth);
    return reshape(dense(scope.at(name), from, { outputs, bias, weight }), [
      ...from.shape.slice(0, 2),
      ...groups,
      depth,
    ]);
  };
  const place = (values: Traced): Traced => (rotary ? rotated(values, rotary) : values);
  const queries = place(project('query', x, [keyHeads, heads / keyHeads]));
  const keys = place(project('key', memory, [keyHeads]));
  const scores = einsum('bqghd,bkgd,->bghqk', queries, keys, depth ** -0.5);
  const isSeen = (): Traced => lessEqual(iota(memory.shape[1]), reshape(iota(x.shape[1]), [x.shape[1], 1]));
  const visible = causal ? where(isSeen(), scores, -Infinity) : scores;
  // A shared layer has `weights2` for its second use.
  const use = scope.registry.layers.get(scope.qualified('query'))?.uses ?? 1;
  const weights = scope.expose(
    `weights${use > 1 ? use : ''}`,
    mask === undefined ? softmax(visible) : maskedSoftmax(scope, visible, mask),
  );
  const mixed = einsum('bghqk,bkgd->bqghd', weights, project('value', memory, [keyHeads]));
  return dense(scope.at('output'), reshape(mixed, x.shape), { outputs: heads * depth, bias, weight });
}
