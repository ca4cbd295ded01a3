/**
 * How the weight of a dense, convolution or embedding layer is made of parameters. A family of layers is one of these.
 */

import type { ProgressOptions } from '../base/progress.js';
import type { ReadonlyStoredTensor, ReadonlyTensor, Tensor } from '../base/tensor.js';
import type { Diagram } from '../decompose/diagram.js';
import type { ConvOptions } from '../ops/conv.js';
import { randomNormal } from '../ops/random.js';
import type { Traced } from '../runtime/trace/traced.js';
import type { AdapterRecipe, WeightInfo } from './layer.js';
import type { Scope } from './scope.js';

/**
 * A weight that is a contraction of its parameters needs only `whole`: the planner merges that with the layer, and
 * never forms it unless that is cheaper. The methods are for fast algorithms that are not contractions.
 */
export interface Weight {
  /** Of the layer's `shape`. With `multiply` it may be left out, and is then the product with the identity. */
  readonly whole?: Traced;
  /**
   * `matmul(x, whole)`.
   *
   * @param x The layer's input, of any rank.
   */
  multiply?(x: Traced): Traced;
  /**
   * `conv(x, whole, options)`.
   *
   * @param x The layer's input.
   * @param options Those of the convolution.
   */
  convolve?(x: Traced, options: ConvOptions): Traced;
  /**
   * `gather(whole, ids)`.
   *
   * @param ids The i32 rows to take.
   */
  lookUp?(ids: Traced): Traced;
}

/** The options of a structure's `project`. */
export interface ProjectOptions extends ProgressOptions {
  /** For a projection that starts at random; 0 by default. */
  readonly seed?: number;
}

/** How a layer's weight is made of parameters. */
export interface Structure {
  /** For reports. */
  readonly name: string;
  /** For reports: those of a projection. */
  readonly ranks?: readonly number[];
  /**
   * Declares the parameters, and gives the weight that they make.
   *
   * @param scope The layer's.
   * @param layer The weight that it asks for.
   */
  create(scope: Scope, layer: WeightInfo): Weight;
  /** @internal Of a family that is one network at any ranks: that network, from which its sizes follow. */
  diagram?(layer: WeightInfo): Diagram;
  /**
   * Refuses a layer that `project` would refuse, so that no other layer's projection is wasted.
   *
   * @param layer The weight that it asks for.
   */
  check?(layer: WeightInfo): void;
  /**
   * The structure of this family that starts from a given weight, or as near to it as the family comes.
   *
   * @param weight The whole weight, as it is now.
   * @param layer The layer that has it.
   * @param options A `seed`, `onProgress` and a `signal`.
   */
  project?(weight: Tensor, layer: WeightInfo, options: ProjectOptions): Structure | Promise<Structure>;
  /** @internal Of an adapter, which can lie over a weight of any structure. `create` declares it in its own scope. */
  readonly adapter?: { readonly recipe: AdapterRecipe; create(scope: Scope, layer: WeightInfo): Overlay };
}

/** @internal How an adapter changes the weight under it. */
export interface Overlay {
  whole(base: Traced): Traced;
  /** What it adds to the base, if it is a sum. The two are then applied separately. */
  readonly term?: Weight & { readonly whole: Traced };
}

/** @internal What a layer records of a structure that is an adapter. */
export const adaptersOf = ({ adapter }: Structure, seed: number) => adapter && [{ ...adapter.recipe, seed }];

/**
 * The ordinary weight: one parameter, `weight`, that holds every entry.
 *
 * @param initial Its first value, which may be stored. By default it is random.
 * @example
 * const layer = { outputs: 2, weight: denseWeight(tensor([[1, 2], [3, 4]])) };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, layer) }), { inputs: { x: [1, 2] } });
 * model.apply({ x: tensor([[1, 1]]) }).y; // => [[4, 6]]
 */
export function denseWeight(initial?: ReadonlyTensor | ReadonlyStoredTensor): Structure {
  return {
    name: 'dense',
    create: (scope, { shape, std }) => ({
      whole: scope.parameter('weight', initial ?? ((seed) => randomNormal(shape, { seed, std }))),
    }),
    project: (weight) => denseWeight(weight),
  };
}
