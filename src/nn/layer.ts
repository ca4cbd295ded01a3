/** A layer with a weight, as a model records it, so that the weight can be read or replaced later. */

import { EinloomError } from '../base/errors.js';
import { describeValue, elementCount } from '../base/tensor.js';
import { formatShape, sameShape } from '../ir/size.js';
import { type ConvOptions, conv } from '../ops/conv.js';
import { gather } from '../ops/lookup.js';
import { matmul } from '../ops/products.js';
import type { Traced } from '../runtime/trace/traced.js';
import { matrixOf } from './identity.js';
import { factoredLookUp } from './rows.js';
import type { Scope } from './scope.js';
import type { Structure, Weight, WeightInfo } from './structure.js';

/** A dense, convolution or embedding layer of a model. */
export interface Layer extends WeightInfo {
  /** The name of its weight's structure. */
  readonly structure: string;
  /** The parameters that its weight is made of. */
  readonly parameters: readonly string[];
  /** Of a convolution. */
  readonly options: ConvOptions;
  /** How many times the model applies it. */
  readonly uses: number;
  /** Whether it applies its weight by an algorithm of its own. */
  readonly hasAlgorithm: boolean;
}

/** `product` is before the bias. */
export type Point = 'input' | 'product' | 'output' | 'weight';

/** The name of one of a layer's activations, such as `hidden:input`, or `hidden:input2` for its second use. */
export function activationName(layer: string, point: Point, use = 1): string {
  return `${layer}:${point}${use > 1 ? use : ''}`;
}

/** The names of a layer's activations at a point, one for each use. */
export const pointNames = ({ name, uses }: Pick<Layer, 'name' | 'uses'>, point: Point): string[] =>
  Array.from({ length: uses }, (_, at) => activationName(name, point, at + 1));

/** A weight of more elements is not rebuilt merely to save time. */
export const MAX_REBUILT = 2 ** 24;

const METHODS = { dense: 'multiply', conv: 'convolve', embedding: 'lookUp' } as const;

export type CreatedWeight = Weight & { readonly whole: Traced; readonly hasAlgorithm: boolean };

export function checkStructure(structure: Structure, layer: string): void {
  if (typeof structure?.create === 'function') return;
  const problem = `The weight of '${layer}' must be a structure, but is ${describeValue(structure)}`;
  const remedy =
    typeof structure === 'function'
      ? 'Call it to get one'
      : 'Make a Structure with factorizedWeight(factorized), denseWeight(tensor) or another family';
  throw new EinloomError('argument', `${problem}. ${remedy}.`);
}

export function createWeight(structure: Structure, scope: Scope, info: WeightInfo): CreatedWeight {
  checkStructure(structure, scope.name);
  const weight = structure.create(scope, info);
  const multiply = info.kind === 'conv' ? undefined : weight.multiply?.bind(weight);
  const whole = weight.whole ?? (multiply && matrixOf(multiply, info.inputs, info.outputs));
  if (whole && sameShape(whole.shape, info.shape)) {
    const isLargeTable = info.kind === 'embedding' && !weight.lookUp && elementCount(info.shape) > MAX_REBUILT;
    const lookUp = isLargeTable ? factoredLookUp(whole) : undefined;
    const completed = lookUp ? { ...weight, lookUp } : weight;
    return { ...completed, whole, hasAlgorithm: METHODS[info.kind] in completed };
  }
  const found = whole ? `one of shape ${formatShape(whole.shape)}` : 'none';
  throw new EinloomError(
    'shape',
    `'${scope.name}' needs a weight of shape ${formatShape(info.shape)}, but ${structure.name} gives ${found}.`,
  );
}

export function applyWeight(
  weight: Weight & { whole: Traced },
  { kind, options }: Pick<Layer, 'kind' | 'options'>,
  x: Traced,
): Traced {
  if (kind === 'conv') return weight.convolve?.(x, options) ?? conv(x, weight.whole, options);
  if (kind === 'embedding') return weight.lookUp?.(x) ?? gather(weight.whole, x);
  return weight.multiply?.(x) ?? matmul(x, weight.whole);
}
