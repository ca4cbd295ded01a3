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
export interface MatrixShape {
  readonly layer: string;
  readonly rows: number;
  readonly columns: number;
}

/** What is added to the base, as a matrix. */
export interface AdapterUpdate {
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

/** A frozen parameter that layers may share. It can have millions of entries, so only the first layer draws it. */
export function fixed(scope: Scope, name: string, draw: (seed: number) => Tensor): Traced {
  return scope.parameter(name, scope.registry.declared.get(scope.qualified(name))?.value ?? draw, { frozen: true });
}

/** `base + update`. The two are applied separately, so that the planner can decide whether to form the update. */
export function added(base: Traced, { whole: update, multiply }: AdapterUpdate): Weight {
  return {
    whole: add(base, update),
    multiply: (x) => add(matmul(x, base), multiply?.(x) ?? matmul(x, update)),
    convolve: (x, options) => add(conv(x, base, options), conv(x, update, options)),
    lookUp: (ids) => add(gather(base, ids), gather(update, ids)),
  };
}

/** `base * (1 + update)`. It is always formed, since each token would otherwise cost as much as that does. */
export const modulated = (base: Traced, update: AdapterUpdate): Weight => ({ whole: mul(base, add(1, update.whole)) });

/** The structure that combines a base, `given` or else random, with an update. */
export function adapter(
  name: string,
  updateOf: (scope: Scope, matrix: MatrixShape) => AdapterUpdate,
  combine: (base: Traced, update: AdapterUpdate) => Weight,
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
