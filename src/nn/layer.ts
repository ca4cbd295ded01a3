/** A layer with a weight, as a model records it, so that the weight can be read or replaced later. */

import type { ConvOptions } from '../ops/conv.js';

/** The kinds of layer that have a weight. */
export type LayerKind = 'dense' | 'conv' | 'embedding';

/** The weight that a layer asks for. */
export interface WeightInfo {
  /** The layer's. */
  readonly name: string;
  /** What the layer does with the weight. */
  readonly kind: LayerKind;
  /** `[...window, inputs, outputs]`. An embedding's inputs are its tokens, and a convolution's those of one group. */
  readonly shape: readonly number[];
  /** The spatial sizes of a convolution's kernel. It is empty for other layers. */
  readonly window: readonly number[];
  /** The size of the last axis but one. */
  readonly inputs: number;
  /** The size of the last axis. */
  readonly outputs: number;
  /** The standard deviation that the entries of the whole weight should start with. */
  readonly std: number;
}

/** A dense, convolution or embedding layer of a model. */
export interface Layer extends WeightInfo {
  /** The name of its weight's structure. */
  readonly structure: string;
  /** The parameters that its weight is made of. */
  readonly parameters: readonly string[];
  /** Of a convolution. */
  readonly options: ConvOptions;
  /** How many times the model applies it. With 0, the model only reads its whole weight. */
  readonly uses: number;
  /** Whether it applies its weight by an algorithm of its own. */
  readonly hasAlgorithm: boolean;
  /** @internal Its adapters, in the order in which they were added. */
  readonly adapters?: readonly (AdapterRecipe & { readonly seed: number })[];
}

/** @internal What makes an adapter again: the function's name, such as `loraWeight`, and its options. */
export interface AdapterRecipe {
  readonly family: string;
  readonly options: object;
}

/** The values of a layer that can be read. `product` is the output before the bias is added. */
export type ActivationKind = 'input' | 'product' | 'output' | 'weight';

/** The name of one of a layer's activations, such as `hidden:input`, or `hidden:input2` for its second use. */
export function activationName(layer: string, kind: ActivationKind, use = 1): string {
  return `${layer}:${kind}${use > 1 ? use : ''}`;
}

/** The names of a layer's activations of one kind, one for each use. */
export const activationNamesOf = ({ name, uses }: Pick<Layer, 'name' | 'uses'>, kind: ActivationKind): string[] =>
  Array.from({ length: uses }, (_, at) => activationName(name, kind, at + 1));

/** The activation that holds what goes into the softmax or the argmax of an output, with the classes last. */
export const scoresName = (output: string): string => `${output}:scores`;
