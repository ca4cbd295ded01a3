/** What all adapters share: the frozen base, and the ways to combine it with an update. */
import { elementCount, type Tensor } from '../../../base/tensor.js';
import { conv } from '../../../ops/conv.js';
import { add, mul } from '../../../ops/elementwise.js';
import { gather } from '../../../ops/lookup.js';
import { matmul } from '../../../ops/products.js';
import { randomNormal } from '../../../ops/random.js';
import { reshape } from '../../../ops/reshape.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import type { Scope } from '../../scope.js';
import type { Structure, Weight } from '../../structure.js';

/** The layer's weight as a matrix. A convolution's rows run over its window and its inputs. */
export interface Matrix {
  readonly layer: string;
  readonly rows: number;
  readonly columns: number;
}

/** What is added to the base, as a matrix. */
export interface Update {
  readonly whole: Traced;
  /** `matmul(x, whole)`, for a network too large for the planner to take in at once. */
  multiply?(x: Traced): Traced;
}

/** The scope, within a layer's, of the parameters that train. */
export const ADAPTER = 'adapter';

/** Kaiming's start for a linear map, which keeps the spread of what it is applied to. */
export const kaiming =
  (shape: readonly number[], inputs = shape[0]) =>
  (seed: number): Tensor =>
    randomNormal(shape, { seed, std: inputs ** -0.5 });

/** A shared tensor can have millions of entries, so only the first layer draws it. */
export function fixed(scope: Scope, name: string, draw: (seed: number) => Tensor): Traced {
  return scope.parameter(name, scope.registry.declared.get(scope.qualified(name))?.value ?? draw, { frozen: true });
}

/** Applied apart from the base, the update joins the layer's network, and the planner decides whether to form it. */
export function added(base: Traced, { whole: update, multiply }: Update): Weight {
  return {
    whole: add(base, update),
    multiply: (x) => add(matmul(x, base), multiply?.(x) ?? matmul(x, update)),
    convolve: (x, options) => add(conv(x, base, options), conv(x, update, options)),
    lookUp: (ids) => add(gather(base, ids), gather(update, ids)),
  };
}

/** Streaming through this update would cost each token as much as forming it once. */
export const modulated = (base: Traced, update: Update): Weight => ({ whole: mul(base, add(1, update.whole)) });

/** The structure that combines a base, `given` or else random, with an update. */
export function adapter(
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
