/**
 * A published method or a family of layers on a file.
 *
 * 1. Import the whole graph as a model, and work out what the ratio leaves for its weights (`sizing.ts`).
 * 2. Run the method, or project each layer on the family.
 * 3. Round, train towards the original or on the labels, and write the model.
 */

import { EinloomError } from '../../base/errors.js';
import { elementCount, type Tensor } from '../../base/tensor.js';
import type { Bits } from '../../decompose/rounding.js';
import type { Data } from '../../nn/batches.js';
import { restructure } from '../../nn/create.js';
import { parametersWith, SIZED_FAMILIES, type SizedFamily } from '../../nn/families/sized.js';
import type { Layer } from '../../nn/layer.js';
import type { Model } from '../../nn/model.js';
import { adam } from '../../nn/optimizers.js';
import { encodeOnnx, onnxLength } from '../../onnx/file.js';
import type { Examples } from '../../onnx/inputs/examples.js';
import type { ModelProto } from '../../onnx/schema.js';
import { during, type SearchOptions } from '../methods/search/run.js';
import { LEFT_WHOLE, trainingWhiteningsOf, whiteningsOf } from '../steps/budget.js';
import { checkReachable, UnreachableRatio } from '../steps/checks.js';
import { type CalibrationReport, defaultEpochs } from '../steps/distill.js';
import { batchSizeOf, type ExampleParts, type Fidelity, fidelityOf, splitExamples } from '../steps/fidelity.js';
import { labelLoss, learn } from '../steps/labels.js';
import { type SelectionOptions, selectLayers, usualObstacle } from '../steps/selection.js';
import { scheduleFor } from '../steps/tuning.js';
import { type Findings, withRoundingFidelity } from './findings.js';
import { labeled } from './labels.js';
import { ALIASES, type OnnxMethod, PUBLISHED, type Published } from './methods.js';
import { madeUpExamples, savingsOf, withRoom } from './searched.js';
import { Sizing, structuresOf, withRoundedLayers } from './sizing.js';
import { type Outcome, WholeFile } from './whole.js';

export interface NamedOptions extends Omit<SearchOptions, 'method'>, SelectionOptions {
  method: OnnxMethod;
  labels?: Tensor;
  name?: string;
}

/** If a file is larger than its draft predicted, the work is done again with less room, so many times at most. */
const MAX_RETRIES = 2;
/** The methods' own rates suit long training on all the data, and upset a trained model that has only a few examples. */
const METHOD_RATE = 0.001;

function recipeOf({ method }: NamedOptions): { published?: Published; family?: SizedFamily } {
  const own = (ALIASES as Record<string, string>)[method] ?? method;
  return {
    published: (PUBLISHED as Record<string, Published>)[own],
    family: (SIZED_FAMILIES as Record<string, SizedFamily>)[own],
  };
}

function checkNeeds(options: NamedOptions, hasExamples: boolean): void {
  const { method, bits = 4, epochs } = options;
  const { published, family } = recipeOf(options);
  const refuse = (problem: string): never => {
    throw new EinloomError('argument', `${method} ${problem}.`);
  };
  const goal = (['maxError', 'speedup'] as const).find((name) => options[name] !== undefined);
  if (goal) refuse(`can aim only for a \`ratio\`. For \`${goal}\`, use the automatic search or one of its formats`);
  const needsData = published ? !published.isDataOptional : family?.needsTraining;
  if (needsData && !hasExamples) refuse('learns from examples, so it needs `calibration` inputs');
  if (family?.needsTraining && epochs === 0) refuse('must be trained, so `epochs` cannot be 0');
  if (published?.ownBits && bits > 8) refuse('stores its factors as integers, so `bits` must be 8, 6 or 4');
}

class NamedRun {
  private readonly model: Model;
  private readonly parts?: ExampleParts;
  private readonly sizing: Sizing;
  private readonly bits: Bits;
  private readonly seed: number;

  constructor(
    private readonly file: WholeFile,
    isMadeUp: boolean,
    private readonly options: NamedOptions,
  ) {
    const { method, ratio = 1, seed = 0, labels, signal } = options;
    const { model, data } = file;
    this.model = model;
    this.seed = seed;
    this.parts = isMadeUp ? undefined : splitExamples(labeled(model, data, labels), batchSizeOf(model, data), seed);
    this.bits = options.bits ?? recipeOf(options).published?.ownBits ?? 32;
    this.sizing = new Sizing(file, { method, ratio, bits: this.bits, signal });
  }

  async findings(): Promise<Omit<Findings, 'documentationBytes'> & { bytes: Uint8Array; isPatched: boolean }> {
    const { file, options, parts } = this;
    const { published, family } = recipeOf(options);
    for (let retries = 0; ; retries++) {
      const outcome = await (published ? this.byMethod(published) : this.byFamily(family as SizedFamily));
      const { model, report } = await this.taught(outcome.model);
      const { proto, ...described } = file.described({ ...outcome, model });
      const bytes = encodeOnnx(proto);
      if (bytes.length > this.sizing.limit) {
        if (retries === MAX_RETRIES) checkReachable(options.method, options.ratio as number, file.size / bytes.length);
        this.sizing.reserve = 2 * (this.sizing.reserve + bytes.length - this.sizing.limit);
        continue;
      }
      const plain = await this.rounded(this.model, 8);
      const findings = {
        ...described,
        bytes,
        method: options.method,
        calibration: report,
        madeUp: parts ? undefined : await this.fidelityOf(model),
        rounding: { ratio: file.size / onnxLength(file.exported(plain).proto) },
      };
      return withRoundingFidelity(findings, () => this.fidelityOf(plain));
    }
  }

  private async byMethod(published: Published): Promise<Outcome> {
    const { model, parts, options, seed, file } = this;
    const { stretches, ownBits, takesNoLoss } = published;
    const { ratio, ofFiles } = await this.sizing.ratioFor(published);
    const epochs = Math.max(1, Math.round(this.epochsOfAStage() / stretches));
    const training = stretches > 0 && {
      epochs,
      optimizer: adam({
        learningRate: scheduleFor(METHOD_RATE, parts?.fitted as Data, { epochs, batchSize: parts?.batchSize }),
      }),
      ...(!takesNoLoss && { loss: labelLoss(model, parts?.fitted as Data) }),
    };
    const given = {
      ...{ ratio, seed, batchSize: parts?.batchSize, ...file.selection, ...training },
      ...(ownBits && { bits: options.bits }),
      ...during('factorizing', options),
    };
    const { model: small, report } = await published.run(model, parts?.fitted as Data, given).catch((error) => {
      throw error instanceof UnreachableRatio
        ? new UnreachableRatio(options.method, options.ratio as number, ofFiles(error.best))
        : error;
    });
    return {
      model: await this.rounded(small, ownBits ? 8 : this.bits),
      treated: report.layers,
      skipped: report.skipped,
      writing: published.rewires && 'anew',
    };
  }

  private async byFamily(family: SizedFamily): Promise<Outcome> {
    const { model, parts, options, seed } = this;
    const { chosen, skipped } = selectLayers(
      options.method,
      model,
      this.file.selection,
      obstacleTo(family, this.file.chosen),
    );
    const layers = chosen.toSorted((a, b) => elementCount(b.shape) - elementCount(a.shape));
    const weighing = { seed, ...during('weighing', options) };
    const { placements, writing } = await this.sizing.placementsFor(family, layers, () =>
      parts
        ? trainingWhiteningsOf(model, parts.fitted, layers, weighing)
        : whiteningsOf(model, undefined, layers, weighing),
    );
    const projecting = { seed, ...during('factorizing', options) };
    const shared =
      placements[0] && (await family.sharing?.fit(model, layers, placements[0].setting as number, projecting));
    const structures = shared ?? structuresOf(family, placements);
    const project = Object.values(structures).every((structure) => structure.project);
    const start = await restructure(model, structures, { ...projecting, project });
    // The grids are chosen for values that have found their range.
    const floats = this.bits < 16 ? (await this.taught(start)).model : start;
    return {
      model: await this.rounded(floats, this.bits),
      writing,
      treated: placements.flatMap(({ layers: own, setting }) =>
        own.map(({ name }) => ({ name, ranks: Array.isArray(setting) ? setting : [] })),
      ),
      skipped: [...skipped, ...chosen.flatMap(({ name }) => (structures[name] ? [] : { name, reason: LEFT_WHOLE }))],
    };
  }

  /** By default the stages of training share the epochs that distilling alone would take. */
  private epochsOfAStage(): number {
    if (this.options.epochs !== undefined) return this.options.epochs;
    const { published } = recipeOf(this.options);
    const stages = (published ? published.stretches > 0 : this.bits < 16) ? 2 : 1;
    return this.parts ? Math.ceil(defaultEpochs(this.model, this.parts.fitted, this.parts.batchSize) / stages) : 0;
  }

  private rounded(model: Model, bits: Bits): Promise<Model> {
    return withRoundedLayers(
      model,
      this.file.chosen.map(({ name }) => name),
      bits,
    );
  }

  private async taught(small: Model): Promise<{ model: Model; report?: CalibrationReport }> {
    const { model, parts, options, seed, file } = this;
    if (!parts) return { model: small };
    // What a family freezes is part of its structure. A method's frozen bases are only a start.
    const { published } = recipeOf(options);
    const trained = Object.entries(small.parameters).flatMap(([name, value]) =>
      (published || 'dtype' in value ? model : small).frozen.includes(name) ? [] : name,
    );
    return learn(model, small, parts, {
      trained,
      images: file.images,
      epochs: this.epochsOfAStage(),
      seed,
      ...during('distilling', options),
    });
  }

  /** On the inputs that were held back, or on those made up. */
  private async fidelityOf(small: Model): Promise<Fidelity> {
    const { model, parts, file, options } = this;
    const passes = { batchSize: parts?.batchSize, signal: options.signal };
    return (await fidelityOf(model, small, [parts?.heldBack ?? file.data], passes))[0];
  }
}

function obstacleTo(
  { kinds, sharing, at }: SizedFamily,
  layers: readonly Layer[],
): (layer: Layer) => string | undefined {
  const [lead] = layers
    .filter(({ kind }) => kinds.includes(kind))
    .sort((a, b) => elementCount(b.shape) - elementCount(a.shape));
  return (layer) => {
    if (!kinds.includes(layer.kind)) return `the family is for ${kinds.join(' and ')} layers`;
    if (layer.kind === 'conv' && usualObstacle(layer)) return usualObstacle(layer);
    if (sharing) return sharing.admits(layer, lead) ? undefined : 'it is narrower than the shared blocks';
    return parametersWith(() => at(1, layer), [layer]) ? undefined : 'its shape does not suit the family';
  };
}

/** For a model that has been read from files of `size` bytes in all. */
export async function runNamed(
  original: ModelProto,
  size: number,
  examples: Examples | undefined,
  options: NamedOptions,
): Promise<Findings & { bytes: Uint8Array }> {
  checkNeeds(options, examples !== undefined);
  const proto = withRoom(original, size, options);
  const file = new WholeFile(proto, size, examples ?? madeUpExamples(proto, options), options);
  const { isPatched, ...findings } = await new NamedRun(file, !examples, options).findings();
  return { ...findings, ...(isPatched ? savingsOf(original, proto) : { isWrittenAnew: true }) };
}
