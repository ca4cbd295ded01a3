/** Makes a layer's weight from its structure, fills in what the structure left out, and applies it to an input. */

import { EinloomError } from '../base/errors.js';
import { describeValue, elementCount } from '../base/tensor.js';
import { formatShape, sameShape } from '../ir/size.js';
import { conv } from '../ops/conv.js';
import { gather } from '../ops/lookup.js';
import { matmul } from '../ops/products.js';
import type { Traced } from '../runtime/trace/traced.js';
import { matrixOf } from './identity.js';
import type { Layer, WeightInfo } from './layer.js';
import { factoredLookUp } from './rows.js';
import type { Scope } from './scope.js';
import type { Structure, Weight } from './structure.js';

/** A weight of more elements is not rebuilt merely to save time. */
export const MAX_REBUILT = 2 ** 24;

/** The method of a `Weight` that each kind of layer calls. */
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

/** Declares the structure's parameters. The result always has `whole`, of the layer's shape. */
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

/** The layer's product: by the weight's own algorithm if it has one, and otherwise with the whole weight. */
export function applyWeight(
  weight: Weight & { whole: Traced },
  { kind, options }: Pick<Layer, 'kind' | 'options'>,
  x: Traced,
): Traced {
  if (kind === 'conv') return weight.convolve?.(x, options) ?? conv(x, weight.whole, options);
  if (kind === 'embedding') return weight.lookUp?.(x) ?? gather(weight.whole, x);
  return weight.multiply?.(x) ?? matmul(x, weight.whole);
}
