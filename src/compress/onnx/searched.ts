/** The automatic search on a file: its weights become a model, and the model that is found becomes a file again. */

import { EinloomError } from '../../base/errors.js';
import type { Tensor } from '../../base/tensor.js';
import { sumOf } from '../../base/totals.js';
import { parametersOf } from '../../decompose/diagram.js';
import { describeSites } from '../../decompose/regrouping/form.js';
import { type Data, exampleCount } from '../../nn/batches.js';
import { bytesOf, type Replacement } from '../../onnx/export/source/replacement.js';
import { declaredShapes, extentOf, valuesAround } from '../../onnx/export/source/shapes.js';
import { stripped, tidied } from '../../onnx/export/source/tidy.js';
import { biasesOf, findWeights, isConvolution } from '../../onnx/export/source/weights.js';
import { encodeOnnx, onnxLength } from '../../onnx/file.js';
import { type Examples, examplesFor } from '../../onnx/inputs/examples.js';
import { madeUpInputs, OPEN_SIZES } from '../../onnx/inputs/made-up.js';
import type { ModelProto } from '../../onnx/schema.js';
import { multiplyAddsWith } from '../methods/search/budget.js';
import { diagramOf } from '../methods/search/precision.js';
import { type Candidate, describeChoice, Search, type SearchOptions } from '../methods/search/run.js';
import { splitExamples } from '../steps/fidelity.js';
import { relativeError } from '../steps/report.js';
import type { SelectionOptions } from '../steps/selection.js';
import { Drafts, footprintOf, type SourceFile } from './drafts.js';
import { plotsOf } from './figures.js';
import { droppedInputsOf, type Findings, type OnnxLayerReport, withRoundingFidelity } from './findings.js';
import { labeled } from './labels.js';
import { ImportedGraph, weightsModel } from './model.js';
import { selectWeights } from './selection.js';

const WAY_OUT = 'Leave out the calibration inputs: without them any operator is kept as it is.';

/** A share of the budget, and the ratio that stands for a budget under `maxError`. */
const MIN_TIDYING_GAIN = 0.02;
const USUAL_RATIO = 4;
/** Made-up inputs are few, so more of them are held back, and more choose. */
const MADE_UP_SHARES = [0.25, 0.2];
/** A large model gets as few of them as take this many multiply-adds. */
const MADE_UP_WORK = 2e10;

type FileOptions = SearchOptions & SelectionOptions & { name?: string; labels?: Tensor };

/** The graph on the first made-up inputs that it takes, or else why it cannot be run. */
function graphOnMadeUp(
  proto: ModelProto,
  values: readonly string[],
  { name, seed = 0 }: Omit<FileOptions, 'method'>,
): ImportedGraph | string {
  const graphOf = (inputs: Data): ImportedGraph => new ImportedGraph(proto, examplesFor(proto, inputs), values, name);
  let reason: string | undefined;
  for (const size of OPEN_SIZES) {
    const inputs = madeUpInputs(proto, size, seed);
    try {
      const graph = inputs && graphOf(inputs);
      if (!graph) continue;
      const work = sumOf(findWeights(proto).map((constant) => footprintOf(constant, graph.shapes).multiplyAdds));
      const most = Math.floor(MADE_UP_WORK / work);
      return most < exampleCount(graph.data) ? graphOf(madeUpInputs(proto, size, seed, most) as Data) : graph;
    } catch (error) {
      if (!(error instanceof EinloomError)) throw error;
      reason ??= error.message;
    }
  }
  return reason ?? 'The shapes of its inputs are not known, or are too large to make up.';
}

export function madeUpExamples(proto: ModelProto, options: Omit<FileOptions, 'method'>): Examples {
  const graph = graphOnMadeUp(proto, [], options);
  if (typeof graph !== 'string') return graph.examples;
  throw new EinloomError('unsupported', `A method by name needs a model that can be run. ${graph}`);
}

/** What tidying saved, and what stripping would. */
export const savingsOf = (original: ModelProto, proto: ModelProto) => ({
  documentationBytes: onnxLength(proto) - onnxLength(stripped(proto)),
  tidiedBytes: onnxLength(original) - onnxLength(proto),
});

function graphOn(proto: ModelProto, examples: Examples, values: readonly string[], name?: string): ImportedGraph {
  try {
    return new ImportedGraph(proto, examples, values, name);
  } catch (cause) {
    if (!(cause instanceof EinloomError)) throw cause;
    throw new EinloomError(cause.code, `${cause.message} ${WAY_OUT}`, { cause });
  }
}

/** The graph is left as it is, unless tidying it frees a good part of the bytes that the weights would have. */
export function withRoom(proto: ModelProto, size: number, options: Omit<FileOptions, 'method'>): ModelProto {
  const { ratio = 1, maxError } = options;
  const { chosen } = selectWeights(proto, findWeights(proto), options);
  const tidy = tidied(proto, chosen);
  const room = size / (maxError === undefined ? ratio : Math.max(ratio, USUAL_RATIO));
  return onnxLength(proto) - onnxLength(tidy) > MIN_TIDYING_GAIN * room && room < size ? tidy : proto;
}

function layerReports(
  file: SourceFile,
  drafts: Drafts,
  { model, offers }: Candidate,
  replacements: readonly (Replacement | undefined)[],
): OnnxLayerReport[] {
  return file.chosen.map((constant, at) => {
    const weight = drafts.weights[at];
    const { form, ranks } = offers[at];
    const [use] = constant.uses;
    return {
      name: constant.name,
      operator: use.node.opType,
      shape: use.shape,
      ...describeChoice(weight, offers[at]),
      ...(form && { grouping: describeSites(weight, form, isConvolution(use) ? 'window' : 'batch') }),
      rebuilt: Boolean(form && replacements[at]?.isRebuilt),
      before: footprintOf(constant, file.shapes),
      after: {
        parameters: parametersOf(diagramOf(weight, offers[at]), ranks),
        bytes: bytesOf(constant, replacements[at]),
        multiplyAdds: weight.multiplyAddsOf(offers[at]),
      },
      error: relativeError(weight.tensor, model.weight(weight.layer.name)),
    };
  });
}

function written(file: SourceFile, drafts: Drafts, found: Candidate) {
  const { proto, weights, shapes, skipped } = file;
  const { model, replacements: byPlace } = drafts.write(found.model, found.offers);
  const bytes = encodeOnnx(model);
  const replacements = [...byPlace.values()];
  const layers = layerReports(file, drafts, found, replacements);
  const { before } = drafts;
  const parameters = before.parameters - sumOf(layers.map((layer) => layer.before.parameters - layer.after.parameters));
  const isKnown = weights.every(({ uses }) => uses.every((use) => extentOf(use, shapes)));
  return {
    bytes,
    layers,
    skipped,
    before,
    after: { parameters, bytes: bytes.length, multiplyAdds: multiplyAddsWith(drafts, found.offers) },
    multiplyAddsPer: isKnown ? ('example' as const) : ('position' as const),
    foldedMultiplyAdds: sumOf(replacements.map((replacement) => replacement?.foldedMultiplyAdds ?? 0)),
    droppedInputs: droppedInputsOf(proto, model),
  };
}

/** For a model that has been read from files of `size` bytes in all. */
export async function searchFile(
  original: ModelProto,
  size: number,
  examples: Examples | undefined,
  options: FileOptions,
): Promise<Findings & { bytes: Uint8Array }> {
  const proto = withRoom(original, size, options);
  const weights = findWeights(proto);
  const { chosen, skipped } = selectWeights(proto, weights, options);
  const values = valuesAround(proto, weights);
  const imported = examples ? graphOn(proto, examples, values, options.name) : graphOnMadeUp(proto, values, options);
  const graph = typeof imported === 'string' ? undefined : imported;
  if (!graph && options.maxError !== undefined)
    throw new EinloomError('unsupported', `\`maxError\` needs a model that can be run. ${imported}`);
  const biases = examples ? biasesOf(proto, chosen) : [];
  const file = { proto, size, weights, chosen, skipped, biases, shapes: graph?.shapes ?? declaredShapes(proto) };
  const model = weightsModel(chosen, biases, graph);
  const shares = examples ? undefined : MADE_UP_SHARES;
  const parts =
    graph && splitExamples(labeled(model, graph.data, options.labels), graph.batchSize, options.seed ?? 0, shares);
  const drafts = new Drafts(file, model);
  const data = { [examples ? 'parts' : 'madeUp']: parts, images: graph?.images ?? new Map() };
  const search = new Search(model, drafts, data, options);
  const notRun = graph ? await search.tryOriginal() : (imported as string);
  const found = await search.run();
  const findings: Findings & { bytes: Uint8Array } = {
    ...written(file, drafts, found),
    method: options.method ?? 'search',
    ...savingsOf(original, proto),
    calibration: found.calibration,
    madeUp: examples || notRun ? undefined : await search.fidelityOf(found),
    notRun,
    inputShapes: graph?.examples.shapes,
    plots: search.layers.map((layer, at) => plotsOf(layer, found.offers[at])),
    rounding: { ratio: size / drafts.measure(search.layers.map((layer) => layer.roundedOffer(8))) },
  };
  return withRoundingFidelity(findings, async () => search.fidelityOf(await search.rounded(8)));
}
