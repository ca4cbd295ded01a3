/** A file as one model with all its layers, for the methods that read activations, and what they made of it in the file's terms. */

import { BYTES } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import { sumOf } from '../../base/totals.js';
import { sameShape } from '../../ir/size.js';
import type { Data } from '../../nn/batches.js';
import { endNamed } from '../../nn/graph.js';
import { type Layer, scoresName } from '../../nn/layer.js';
import { layerNamed, Model } from '../../nn/model.js';
import type { Images } from '../../nn/tuning/augmentation.js';
import { isTooSlow } from '../../onnx/export/rebuilding.js';
import { biasesOf, type Constant, findWeights } from '../../onnx/export/source/weights.js';
import { type ExportedModel, exportModel } from '../../onnx/export/write.js';
import { onnxLength } from '../../onnx/file.js';
import { importOnnx } from '../../onnx/import/import.js';
import type { Examples } from '../../onnx/inputs/examples.js';
import type { ModelProto } from '../../onnx/schema.js';
import { Traced } from '../../runtime/trace/traced.js';
import { layerFootprint, modelFootprint, relativeError, type Treatment } from '../steps/report.js';
import type { SelectionOptions, SkippedLayer } from '../steps/selection.js';
import { extended } from '../steps/tuning.js';
import { droppedInputsOf, type OnnxLayerReport } from './findings.js';
import { channelsLast, imagesOf } from './model.js';
import { selectWeights } from './selection.js';

/** A graph is written `anew` though the original's might serve, or also with all weights `rebuilt` from their parameters. */
export type Writing = 'anew' | 'rebuilt';

/** A small model, and what its method says of the layers. */
export interface Outcome {
  readonly model: Model;
  readonly treated: readonly Treatment[];
  readonly skipped: readonly SkippedLayer[];
  readonly writing?: Writing;
}

const WAY_OUT = 'A method by name works on the whole graph. The automatic search does not need to.';

function importWhole(proto: ModelProto, { fixed, shapes, data }: Examples, name?: string) {
  const isFirst = ([own, shape]: [string, readonly number[]]) => sameShape(shape.slice(1), data[own].shape.slice(1));
  try {
    if (fixed.size > 0 || ![...shapes].every(isFirst))
      throw new EinloomError('unsupported', 'Not all inputs of the model have the examples along their first axis.');
    return importOnnx(proto, { name, withScores: true, plannedFor: shapes });
  } catch (cause) {
    throw cause instanceof EinloomError
      ? new EinloomError(cause.code, `${cause.message} ${WAY_OUT}`, { cause })
      : cause;
  }
}

/** The model whose outputs all have their classes last. The file's own outputs stay as activations. */
function withClassesLast(model: Model): Model {
  const ends = model.outputs.map((name) => {
    const { node } = endNamed(model.contents.program, name);
    const turned = model.activations.includes(scoresName(name)) ? node : channelsLast(new Traced(node)).node;
    return { name: turned === node ? name : `${name}:classes last`, node: turned };
  });
  const { contents } = extended(model, { outputs: ends.filter(({ name }) => !model.outputs.includes(name)) });
  return new Model({ ...contents, outputs: ends.map(({ name }) => name) });
}

export class WholeFile {
  /** All that is to be kept is frozen. */
  readonly model: Model;
  readonly data: Data;
  readonly images: Images;
  /** The layers that may change, and the same as options for a method. */
  readonly chosen: readonly Layer[];
  readonly selection: SelectionOptions;
  private readonly outputs: readonly string[];
  private readonly constants = new Map<string, Constant>();
  private readonly skipped: readonly SkippedLayer[];

  constructor(
    private readonly proto: ModelProto,
    readonly size: number,
    private readonly examples: Examples,
    options: SelectionOptions & { name?: string },
  ) {
    const weights = findWeights(proto);
    const { chosen, skipped } = selectWeights(proto, weights, options);
    const { model, origins } = importWhole(proto, examples, options.name);
    for (const { name, parameters } of model.layers) {
      const constant = chosen.find(({ stored }) => stored === origins.get(parameters[0]));
      if (constant && parameters.length === 1) this.constants.set(name, constant);
    }
    const layerless = chosen.filter((constant) => ![...this.constants.values()].includes(constant));
    this.skipped = [
      ...skipped,
      ...layerless.map(({ name }) => ({ name, reason: 'only the automatic search treats its operator' })),
    ];
    const kept = weights.filter((constant) => !chosen.includes(constant));
    const fixed = new Set([...kept, ...biasesOf(proto, kept)].map(({ stored }) => stored));
    const frozen = [...model.frozen, ...[...origins].flatMap(([name, stored]) => (fixed.has(stored) ? name : []))];
    this.outputs = model.outputs;
    this.model = withClassesLast(new Model({ ...model.contents, frozen }));
    this.data = Object.fromEntries(model.inputs.map((name) => [name, examples.data[name]]));
    this.images = imagesOf(proto, this.data);
    this.chosen = this.model.layers.filter(({ name }) => this.constants.has(name));
    const keep = model.layers.flatMap(({ name }) => (this.constants.has(name) ? [] : name));
    // Named layers are all open to a method, even those that its paper spares. Only ties are left to its own rule.
    const hasTies = new Set(this.constants.values()).size < this.constants.size;
    this.selection = { keep, layers: hasTies && !options.layers ? undefined : [...this.constants.keys()] };
  }

  exported(model: Model, writing?: Writing): ExportedModel {
    const { outputs } = this;
    const options = writing && { outputs, rebuildWeights: writing === 'rebuilt' || undefined };
    return exportModel(new Model({ ...model.contents, outputs }), options ?? {});
  }

  /** The file of an outcome, and the findings that need no run. */
  described(outcome: Outcome) {
    const { proto, replacements } = this.exported(outcome.model, outcome.writing);
    const written = [...(replacements ?? [])].filter(([, replacement]) => replacement);
    const rebuilt = written.flatMap(([{ constant }, replacement]) => (replacement?.isRebuilt ? constant.name : []));
    const layers = this.chosen.map((layer) => this.layerReport(layer, outcome, rebuilt));
    const before = { ...modelFootprint(this.model), bytes: this.size };
    const saved = sumOf(layers.map((layer) => layer.before.multiplyAdds - layer.after.multiplyAdds));
    const skipped = outcome.skipped.flatMap(({ name, reason }) =>
      this.constants.has(name) ? { name: (this.constants.get(name) as Constant).name, reason } : [],
    );
    return {
      proto,
      layers,
      skipped: [...this.skipped, ...skipped],
      before,
      after: { ...modelFootprint(outcome.model), bytes: onnxLength(proto), multiplyAdds: before.multiplyAdds - saved },
      multiplyAddsPer: 'example' as const,
      foldedMultiplyAdds: sumOf(written.map(([, replacement]) => replacement?.foldedMultiplyAdds ?? 0)),
      droppedInputs: droppedInputsOf(this.proto, proto),
      inputShapes: this.examples.shapes,
      plots: [],
      isNarrowed: this.chosen.some(({ name, shape }) => !sameShape(shape, layerNamed(outcome.model, name).shape)),
      isPatched: replacements !== undefined,
    };
  }

  private layerReport(
    old: Layer,
    { model, treated, writing }: Outcome,
    rebuiltWeights: readonly string[],
  ): OnnxLayerReport {
    const { name, uses } = this.constants.get(old.name) as Constant;
    const layer = layerNamed(model, old.name);
    const own = treated.find((each) => each.name === old.name);
    const format = own?.format ?? layer.structure;
    const widths = layer.parameters
      .map((each) => model.parameters[each])
      .flatMap((value) =>
        'scale' in value || ('dtype' in value && value.dtype === 'f16') ? 8 * BYTES[value.dtype] : [],
      );
    const isStructured = layer.structure !== 'dense';
    const rebuilt =
      isStructured &&
      (writing === 'rebuilt' ||
        rebuiltWeights.includes(name) ||
        (layer.hasAlgorithm && isTooSlow(model.contents.program, layer)));
    const before = layerFootprint(this.model, old.name);
    const after = own?.after ?? layerFootprint(model, old.name);
    const isNarrowed = !sameShape(layer.shape, old.shape);
    return {
      name,
      operator: uses[0].node.opType,
      shape: uses[0].shape,
      format: format === 'dense' ? 'whole' : format,
      ranks: format === 'dense' ? [] : (own?.ranks ?? []),
      ...(widths.length > 0 && { bits: Math.min(...widths) }),
      rebuilt,
      before,
      after: rebuilt ? { ...after, multiplyAdds: before.multiplyAdds } : after,
      error: isNarrowed ? (own?.error ?? 0) : relativeError(this.model.weight(old.name), model.weight(old.name)),
    };
  }
}
