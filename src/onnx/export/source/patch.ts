/**
 * Writes a model as the file that it came from, with other weights. All else is kept, unknown operators included.
 *
 * 1. `weights.ts` finds the constants that are weights, without importing the graph.
 * 2. `replacement.ts` writes each new weight, as nodes that apply its factors (`stages.ts`, `apply.ts`) or rebuild it.
 * 3. `rewrite.ts` puts those into a copy of the graph.
 */

import type { Tensor } from '../../../base/tensor.js';
import type { ModelProto, TensorProto } from '../../schema.js';
import { encodeTensor, type OnnxType, typeOf } from '../../tensors.js';
import { type GraphContext, type Place, type Replacement, replacementOf, type WrittenWeight } from './replacement.js';
import { rewritten } from './rewrite.js';

export interface Patch {
  readonly weights: ReadonlyMap<Place, WrittenWeight>;
  /** Tensors that only get other values. */
  readonly values: ReadonlyMap<TensorProto, Tensor>;
}

export interface Patched {
  readonly model: ModelProto;
  readonly replacements: ReadonlyMap<Place, Replacement | undefined>;
}

/** The same tensor with other values, in the same field if that holds raw numbers. */
function withValues(old: TensorProto, values: Tensor): TensorProto {
  const { rawData } = encodeTensor(old.name, values, typeOf(old.dataType) as OnnxType);
  if (old.floatData) return { ...old, floatData: rawData };
  return old.doubleData ? { ...old, doubleData: rawData } : { ...old, int32Data: undefined, rawData };
}

export function patched(source: ModelProto, { weights, values }: Patch, context: GraphContext): Patched {
  const replacements = new Map([...weights].map(([place, weight]) => [place, replacementOf(place, weight, context)]));
  const model = rewritten(source, {
    replacements: new Map([...replacements].flatMap(([{ constant }, own]) => (own ? [[constant, own] as const] : []))),
    tensors: new Map([...values].map(([old, tensor]) => [old, withValues(old, tensor)])),
  });
  return { model, replacements };
}
