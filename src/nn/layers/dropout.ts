/** Dropout. Its noise is a hash of the step, the layer's name and the position, so a step can be repeated exactly. */

import { EinloomError } from '../../base/errors.js';
import { describeValue } from '../../base/tensor.js';
import { map, range, view } from '../../ir/build.js';
import { indicesFor, plain } from '../../ir/index-map.js';
import type { Node } from '../../ir/node.js';
import { Traced } from '../../runtime/trace/traced.js';
import { type Scope, tracedArgument } from '../scope.js';

/** Uniform numbers made in the kernel from a scalar key: a hash of the position along each axis in turn. */
export function uniformNoise(key: Node, shape: Node['shape']): Node {
  const indices = indicesFor(shape);
  return indices.reduce((outer, index, axis) => {
    const own = indices.slice(0, axis + 1);
    return map(
      'hash',
      view(range(index.size, 'f32'), [plain(index)], own),
      view(outer, own.slice(0, -1).map(plain), own),
    );
  }, key);
}

/** A seed enters the kernel as an f32, which holds the integers up to this. */
const SEED_RANGE = 2 ** 24;

export function dropout(scope: Scope, x: Traced, rate: number): Traced {
  if (!(typeof rate === 'number' && rate >= 0 && rate < 1)) {
    throw new EinloomError(
      'argument',
      `'${scope.name}' needs a rate from 0 up to 1, but was given ${describeValue(rate)}.`,
    );
  }
  const { node } = tracedArgument(x, scope.name);
  if (rate === 0) return x;
  const noise = uniformNoise(map('hash', scope.registry.step, scope.seedOf('noise') % SEED_RANGE), node.shape);
  const dropped = map('where', map('less', noise, rate), 0, map('mul', node, 1 / (1 - rate)));
  return new Traced(map('where', scope.registry.training, dropped, node));
}
