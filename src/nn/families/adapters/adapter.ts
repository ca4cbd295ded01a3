/** What all adapters share: the frozen base, and the ways to combine it with an update. */
import { elementCount, type Tensor } from '../../../base/tensor.js';
import type { ConvOptions } from '../../../ops/conv.js';
import { add, mul } from '../../../ops/elementwise.js';
import { randomNormal } from '../../../ops/random.js';
import { reshape } from '../../../ops/reshape.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import type { AdapterRecipe, WeightInfo } from '../../layer.js';
import { adapterScope } from '../../overlay.js';
import type { Scope } from '../../scope.js';
import type { Overlay, Structure, Weight } from '../../structure.js';
import { applyWeight } from '../../weight.js';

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
export const added = (update: AdapterUpdate): Overlay => ({ whole: (base) => add(base, update.whole), term: update });

/** `base * (1 + update)`. It is always formed, since each token would otherwise cost as much as that does. */
export const modulated = (update: AdapterUpdate): Overlay => ({ whole: (base) => mul(base, add(1, update.whole)) });

function overDense(base: Traced, { whole, term }: Overlay, { kind }: WeightInfo): Weight {
  if (!term) return { whole: whole(base) };
  const apply = (x: Traced, options: ConvOptions = {}): Traced =>
    add(applyWeight({ whole: base }, { kind, options }, x), applyWeight(term, { kind, options }, x));
  return { whole: whole(base), multiply: apply, convolve: apply, lookUp: apply };
}

/** The structure that combines a base with an update. A base of its own is the weight it is given, or else random. */
export function adapter(
  name: string,
  { family, options }: AdapterRecipe,
  updateOf: (scope: Scope, matrix: MatrixShape) => AdapterUpdate,
  combine: (update: AdapterUpdate) => Overlay,
): Structure {
  const recipe = { family, options: structuredClone(options) };
  const create = (scope: Scope, { name: layer, shape, outputs }: WeightInfo): Overlay => {
    const update = updateOf(scope, { layer, rows: elementCount(shape) / outputs, columns: outputs });
    return combine({ ...update, whole: reshape(update.whole, shape) });
  };
  const startingAt = (given?: Tensor): Structure => ({
    name,
    adapter: { recipe, create },
    create(scope, layer) {
      const { shape, std } = layer;
      const base = scope.parameter('base', given ?? ((seed) => randomNormal(shape, { seed, std })), { frozen: true });
      return overDense(base, create(scope.at(adapterScope(0)), layer), layer);
    },
    project: startingAt,
  });
  return startingAt();
}
