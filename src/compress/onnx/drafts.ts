/** The layers of a model that is being compressed, and the files that their choices would give. */

import { EinloomError } from '../../base/errors.js';
import type { Tensor } from '../../base/tensor.js';
import { formatBytes } from '../../base/units.js';
import { printable } from '../../io/bytes.js';
import { onnxLength } from '../../onnx/file.js';
import type { ModelProto, TensorProto } from '../../onnx/schema.js';
import { decodeTensor, encodeTensor, type OnnxType, typeOf } from '../../onnx/tensors.js';
import { type Method, ranksOf } from '../methods/search/form.js';
import type { FormChoice, Pricing } from '../methods/search/layer-search.js';
import type { SkippedLayer } from '../steps/selection.js';
import type { Student } from './distil.js';
import { MAX_LISTED, type OnnxLayer } from './layers.js';
import { bytesOf, type GraphContext, pricingOf, type Replacement, replacementOf } from './replacement.js';
import { contextsOf, rewritten } from './rewrite.js';
import type { Constant } from './weights.js';

/** The same tensor with other values, in the same field if that holds raw numbers. */
function withValues(old: TensorProto, values: Tensor): TensorProto {
  const { rawData } = encodeTensor(old.name, values, typeOf(old.dataType) as OnnxType);
  if (old.floatData) return { ...old, floatData: rawData };
  return old.doubleData ? { ...old, doubleData: rawData } : { ...old, int32Data: undefined, rawData };
}

export const describeSkipped = (skipped: readonly SkippedLayer[]): string[] =>
  skipped.slice(0, MAX_LISTED).map(({ name, reason }) => `'${printable(name)}' cannot change: ${reason}.`);

export class Drafts {
  private readonly context: () => GraphContext;
  private readonly blanks: ReadonlyMap<TensorProto, TensorProto>;

  /** `trained` are the constants that may get other values. */
  constructor(
    private readonly model: ModelProto,
    private readonly layers: readonly OnnxLayer[],
    trained: readonly Constant[],
  ) {
    this.context = contextsOf(model);
    // Only a list of integers, which is how 16-bit floats may be kept, changes its length with its values.
    const unstable = trained.flatMap(({ stored }) => (stored.int32Data ? stored : []));
    this.blanks = new Map(unstable.map((stored) => [stored, withValues(stored, decodeTensor(stored))]));
  }

  pricing(layer: OnnxLayer): Pricing {
    return pricingOf(layer, this.context);
  }

  /** The exact size of the file with these choices. */
  measure(choices: readonly FormChoice[]): number {
    return onnxLength(this.rewrite(this.replacements(choices), this.blanks));
  }

  /** The small model, and what stands for each layer in it. */
  write({ factors, biases }: Student): { model: ModelProto; replacements: (Replacement | undefined)[] } {
    const choices = factors.map((own) => ({ form: own.form, ranks: ranksOf(own) }));
    const replacements = this.replacements(
      choices,
      factors.map((own) => own.factors),
    );
    const wholes = this.layers.flatMap(({ constant, tensor }, at) => {
      const [values] = factors[at].factors;
      return replacements[at] || values === tensor ? [] : [[constant, values] as const];
    });
    const changed = [...wholes, ...biases].map(([{ stored }, values]) => [stored, withValues(stored, values)] as const);
    return { model: this.rewrite(replacements, new Map([...this.blanks, ...changed])), replacements };
  }

  /** Refuses a ratio that the `smallest` choices do not reach, and says what stands in the way. */
  checkReachable(
    size: number,
    smallest: readonly FormChoice[],
    skipped: readonly SkippedLayer[],
    { ratio, bits, method }: { ratio: number; bits?: number; method?: Method },
  ): void {
    const least = this.measure(smallest);
    const most = Math.floor(size / ratio);
    if (least <= most) return;
    const fixed = this.layers.reduce((rest, { constant }) => rest - bytesOf(constant), onnxLength(this.model));
    const ways = [!bits && 'weights of 8 bits', method && `another method than ${method}`].filter(Boolean);
    const lines = [
      `Cannot reach a ratio of ${ratio}. The best possible is ${Math.floor((100 * size) / least) / 100}.`,
      `The file would have to fit in ${formatBytes(most)}. What is kept as it is (the graph, its documentation and its other tensors) takes ${formatBytes(fixed)}, and the weights at their smallest ${formatBytes(least - fixed)}.`,
      ...describeSkipped(skipped),
      ...(ways.length > 0 && fixed < most ? [`It may go further with ${ways.join(', or with ')}.`] : []),
    ];
    throw new EinloomError('argument', lines.join('\n'));
  }

  private replacements(
    choices: readonly FormChoice[],
    values?: readonly (readonly Tensor[])[],
  ): (Replacement | undefined)[] {
    const context = this.context();
    return this.layers.map((layer, at) => replacementOf(layer, choices[at], context, values?.[at]));
  }

  private rewrite(
    list: readonly (Replacement | undefined)[],
    tensors: ReadonlyMap<TensorProto, TensorProto>,
  ): ModelProto {
    const replacements = new Map(list.flatMap((own, at) => (own ? [[this.layers[at].constant, own] as const] : [])));
    return rewritten(this.model, { replacements, tensors });
  }
}
