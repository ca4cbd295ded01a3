/** An ONNX file as the medium of the search: the size of the file that any choices would give, and in the end that file. */

import type { Tensor } from '../../base/tensor.js';
import { elementCount } from '../../base/tensor.js';
import { sumOf } from '../../base/totals.js';
import type { Form, SearchedWeight } from '../../decompose/regrouping/form.js';
import { factorNames } from '../../nn/factored.js';
import type { Model } from '../../nn/model.js';
import { type Patched, patched } from '../../onnx/export/source/patch.js';
import {
  bytesOf,
  type GraphContext,
  multiplyAddsOf,
  type Place,
  replacementOf,
  storedTypeOf,
  type WrittenWeight,
} from '../../onnx/export/source/replacement.js';
import { contextsOf } from '../../onnx/export/source/rewrite.js';
import { extentsOf, hintsFor, type ValueShapes } from '../../onnx/export/source/shapes.js';
import { wholeMultiplyAdds } from '../../onnx/export/source/stages.js';
import { type Constant, inFileLayout } from '../../onnx/export/source/weights.js';
import { payloadOf, unpacked } from '../../onnx/export/stored.js';
import { onnxLength } from '../../onnx/file.js';
import { graphsOf, producersOf } from '../../onnx/graph.js';
import type { ModelProto, TensorProto } from '../../onnx/schema.js';
import { bitsOf, decodeTensor } from '../../onnx/tensors.js';
import { isUnchanged, type Medium, type PricedWeight, searchedWeightOf } from '../methods/search/medium.js';
import { type Choice, diagramOf, draftsOf } from '../methods/search/precision.js';
import type { Footprint } from '../steps/report.js';
import { describeSkipped, type SkippedLayer } from '../steps/selection.js';
import { biasName } from './model.js';

/** What is known of a file before any long work. */
export interface SourceFile {
  readonly proto: ModelProto;
  /** With its external data. */
  readonly size: number;
  /** All of them, and those to treat, which are the layers of the model. */
  readonly weights: readonly Constant[];
  readonly chosen: readonly Constant[];
  readonly skipped: readonly SkippedLayer[];
  /** Those that may train. */
  readonly biases: readonly Constant[];
  readonly shapes: ValueShapes;
}

const draftOf = (weight: SearchedWeight, choice: Choice): WrittenWeight => ({
  diagram: diagramOf(weight, choice),
  ranks: choice.ranks,
  factors: draftsOf(weight, choice),
});

export function footprintOf(constant: Constant, shapes: ValueShapes): Footprint {
  const work = extentsOf(constant, shapes).map((extent, at) => wholeMultiplyAdds(constant.uses[at], extent));
  return { parameters: elementCount(constant.stored.dims), bytes: bytesOf(constant), multiplyAdds: sumOf(work) };
}

/** The nodes of each form are measured once for each set of types. */
function pricingOf(place: Place, weight: SearchedWeight, context: () => GraphContext): (choice: Choice) => number {
  const overheads = new Map<Form | undefined, Map<string, number>>();
  return (choice) => {
    const draft = draftOf(weight, choice);
    const payload = sumOf(draft.factors.map((factor) => payloadOf(factor, storedTypeOf(place.constant))));
    const known = overheads.get(choice.form) ?? new Map<string, number>();
    const key = `${draft.factors.map(({ dtype }) => dtype)} ${choice.block}`;
    const overhead = known.get(key) ?? bytesOf(place.constant, replacementOf(place, draft, context())) - payload;
    overheads.set(choice.form, known.set(key, overhead));
    return payload + overhead;
  };
}

export class Drafts implements Medium {
  readonly places: readonly Place[];
  readonly weights: readonly PricedWeight[];
  readonly before: Footprint;
  readonly obstacles: readonly string[];
  private readonly context: () => GraphContext;
  private readonly blanks: ReadonlyMap<TensorProto, Tensor>;

  constructor(
    private readonly file: SourceFile,
    private readonly model: Model,
  ) {
    const { proto, size, weights, chosen, skipped, biases, shapes } = file;
    const producers = producersOf(graphsOf(proto).flatMap(({ node }) => node));
    this.context = contextsOf(proto);
    this.places = chosen.map((constant) => ({ constant, extents: extentsOf(constant, shapes) }));
    this.weights = this.places.map((place, at) => {
      const { constant } = place;
      const layer = model.layers[at];
      const floatBits = bitsOf(storedTypeOf(constant));
      const weight = { ...searchedWeightOf(model, layer), hints: hintsFor(constant, producers, shapes), floatBits };
      return {
        ...weight,
        layer,
        bytesOf: pricingOf(place, weight, this.context),
        multiplyAddsOf: (choice) => multiplyAddsOf(place, { diagram: diagramOf(weight, choice), ranks: choice.ranks }),
      };
    });
    const footprints = weights.map((constant) => footprintOf(constant, shapes));
    const totalOf = (key: keyof Footprint): number => sumOf(footprints.map((footprint) => footprint[key]));
    this.before = { parameters: totalOf('parameters'), bytes: size, multiplyAdds: totalOf('multiplyAdds') };
    this.obstacles = describeSkipped(skipped);
    // Only a list of integers, which is how 16-bit floats may be kept, changes its length with its values.
    const unstable = [...chosen, ...biases].flatMap(({ stored }) => (stored.int32Data ? stored : []));
    this.blanks = new Map(unstable.map((stored) => [stored, decodeTensor(stored)]));
  }

  measure(choices: readonly Choice[]): number {
    const weights = new Map(this.places.map((place, at) => [place, draftOf(this.weights[at], choices[at])]));
    return onnxLength(patched(this.file.proto, { weights, values: this.blanks }, this.context()).model);
  }

  /** The file of a model that was made with these choices. */
  write({ parameters }: Model, choices: readonly Choice[]): Patched {
    const values = new Map(this.blanks);
    const isNew = (name: string): boolean => parameters[name] !== this.model.parameters[name];
    const weights = this.places.map((place, at): [Place, WrittenWeight] => {
      const draft = draftOf(this.weights[at], choices[at]);
      const names = factorNames(draft.factors.length).map((name) => `${this.weights[at].layer.name}.${name}`);
      if (isUnchanged(choices[at]) && isNew(names[0]))
        values.set(place.constant.stored, inFileLayout(place.constant, parameters[names[0]] as Tensor));
      return [place, { ...draft, factors: names.map((name) => unpacked(parameters[name])) }];
    });
    for (const [at, { stored }] of this.file.biases.entries()) {
      if (isNew(biasName(at))) values.set(stored, parameters[biasName(at)] as Tensor);
    }
    return patched(this.file.proto, { weights: new Map(weights), values }, this.context());
  }
}
