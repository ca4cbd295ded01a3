/**
 * An ONNX model in, a smaller one out.
 *
 * 1. Find the constants that are weights, without importing the graph (`weights.ts`, `layers.ts`).
 * 2. With calibration inputs, measure how much the outputs depend on each weight (`sensitivity.ts`).
 * 3. Search for forms and ranks (`methods/search`), with each candidate file measured exactly (`drafts.ts`).
 * 4. With calibration inputs, train the factors to give the original's outputs (`distil.ts`).
 * 5. Write the nodes that apply the factors or rebuild the weight (`replacement.ts`), into a copy of the graph
 * (`rewrite.ts`).
 */

import { EinloomError } from '../../base/errors.js';
import { checkChoice, checkCount } from '../../base/options.js';
import { type Progress, type ProgressOptions, progressReporter } from '../../base/progress.js';
import { describeValue, type Tensor } from '../../base/tensor.js';
import { checkReading } from '../../io/bytes.js';
import type { Data } from '../../nn/batches.js';
import { DECODE_OPTIONS, encodeOnnx, type OnnxDecodeOptions, parseOnnx, withTensors } from '../../onnx/file.js';
import { opsetOf } from '../../onnx/graph.js';
import type { ModelProto } from '../../onnx/schema.js';
import { bitsOf } from '../../onnx/tensors.js';
import { BACKEND_OPTIONS, type BackendOptions, namesBackend, onBackend } from '../../runtime/eager.js';
import { METHODS, type Method } from '../methods/search/form.js';
import { LayerSearch } from '../methods/search/layer-search.js';
import { type Budget, search } from '../methods/search/search.js';
import { checkRatio } from '../steps/checks.js';
import { SELECTION_OPTIONS, type SelectionOptions } from '../steps/selection.js';
import { Calibration, rethrowForInputs } from './calibration.js';
import { distil, untrained } from './distil.js';
import { Drafts, describeSkipped } from './drafts.js';
import { figuresOf, plotsOf } from './findings.js';
import { shapesOf } from './imported.js';
import { layersOf, selectWeights } from './layers.js';
import { OnnxReport } from './report.js';
import { measureMetrics } from './sensitivity.js';
import { valuesAround } from './shapes.js';
import { biasesOf, findWeights } from './weights.js';

/** Each step counts from 0 to its own total. */
export interface OnnxProgress extends Progress {
  readonly step: 'regrouping' | 'weighing' | 'searching' | 'factorizing' | 'distilling';
}

/**
 * A layer is named by its weight or by its node. A name stands also for those that begin with it and a dot or a
 * slash.
 */
export interface CompressOnnxOptions extends OnnxDecodeOptions, SelectionOptions, BackendOptions {
  /** How many times smaller the file must be than the original with its external data. */
  ratio: number;
  /** 8 stores the factors and the other weights as integers with scales. By default they keep their type. */
  bits?: 8;
  /** The only format to use. By default the search tries all. */
  method?: Method;
  /** Unlabelled examples along the first axis: a tensor, or one for each input of the model by its name. */
  calibration?: Tensor | Data;
  /** Of distilling. 0 leaves it out. By default they take about the same work for any model. */
  epochs?: number;
  /** 0 by default. */
  seed?: number;
  onProgress?(progress: OnnxProgress): void;
  signal?: AbortSignal;
}

/** What `compressOnnx` gives. */
export interface CompressedOnnx {
  /** One file, with no external data. */
  readonly bytes: Uint8Array;
  readonly report: OnnxReport;
}

const OPTIONS = [
  'ratio',
  'bits',
  'method',
  'calibration',
  'epochs',
  'seed',
  'onProgress',
  'signal',
  ...SELECTION_OPTIONS,
  ...BACKEND_OPTIONS,
];
const FIRST_OPSET = 7;

function checkValues({ ratio, bits, method, calibration, epochs, seed }: CompressOnnxOptions): void {
  checkRatio(ratio ?? null);
  checkChoice(method, METHODS, 'method');
  checkCount(epochs, 0, 'epochs');
  checkCount(seed, 0, 'seed');
  if (bits !== undefined && bits !== 8)
    throw new EinloomError('argument', `\`bits\` must be 8 or be left out, but is ${describeValue(bits)}.`);
  if (epochs !== undefined && calibration === undefined)
    throw new EinloomError('argument', '`epochs` is for distilling, which needs `calibration`.');
}

function during(step: OnnxProgress['step'], { signal, onProgress }: CompressOnnxOptions): ProgressOptions {
  return { signal, onProgress: ({ done, total }) => onProgress?.({ step, done, total }) };
}

async function inTurn<T, R>(
  items: readonly T[],
  progress: ProgressOptions,
  work: (item: T, at: number) => R | Promise<R>,
): Promise<R[]> {
  const report = progressReporter(items.length, progress);
  const results: R[] = [];
  await report(0);
  for (const [at, item] of items.entries()) {
    results.push(await work(item, at));
    await report(at + 1);
  }
  return results;
}

/** All that can be found out, and refused, before any long work. */
function prepare(model: ModelProto, options: CompressOnnxOptions) {
  checkValues(options);
  const opset = opsetOf(model);
  if (opset < FIRST_OPSET)
    throw new EinloomError('unsupported', `The model has opset ${opset}. Convert it to ${FIRST_OPSET} or later first.`);
  const weights = findWeights(model);
  const { chosen, skipped } = selectWeights(model, weights, options);
  if (chosen.length === 0) {
    const why =
      weights.length > 0
        ? describeSkipped(skipped)
        : ['No Conv, ConvTranspose, Gemm, MatMul or Gather node has a constant weight.'];
    throw new EinloomError(
      'argument',
      ['The model has nothing to compress. The best possible ratio is 1.', ...why].join('\n'),
    );
  }
  const calibration =
    options.calibration === undefined ? undefined : new Calibration(model, options.calibration, options);
  const shapes = shapesOf(model, valuesAround(model, weights), calibration?.inputShapes);
  const biases = calibration ? biasesOf(model, chosen) : [];
  return { weights, skipped, calibration, shapes, biases, layers: layersOf(model, chosen, shapes, options.bits) };
}

/** For a model that has been read from files of `size` bytes in all. */
export async function compressModel(
  model: ModelProto,
  size: number,
  options: CompressOnnxOptions,
): Promise<CompressedOnnx> {
  if (namesBackend(options)) return onBackend(options, (rest) => compressModel(model, size, rest));
  const { weights, skipped, calibration, shapes, biases, layers } = prepare(model, options);
  const { ratio, bits, method, epochs, seed = 0, signal } = options;
  const drafts = new Drafts(model, layers, calibration ? [...layers.map(({ constant }) => constant), ...biases] : []);
  const searches = await inTurn(
    layers,
    during('regrouping', options),
    (layer) => new LayerSearch(layer, drafts.pricing(layer), { method, seed }),
  );
  const modes = calibration ? searches.map((layer) => layer.fixRegrouping()) : [];
  drafts.checkReachable(
    size,
    searches.map((layer) => layer.smallest()),
    skipped,
    options,
  );

  const metrics =
    calibration &&
    (await measureMetrics(calibration, layers, modes, { seed, ...during('weighing', options) }).catch(
      rethrowForInputs,
    ));
  const budget: Budget = {
    bytes: Math.floor(size / ratio),
    bytesPerParameter: (bits ?? Math.min(...layers.map(({ type }) => bitsOf(type)))) / 8,
    measure: (choices) => drafts.measure(choices),
  };
  const offers = await search(searches, budget, { method, metrics, ...during('searching', options) });
  const factors = await inTurn(searches, during('factorizing', options), (layer, at) =>
    layer.factors(offers[at], signal),
  );
  const start = untrained(factors, biases);
  const taught =
    calibration &&
    (await distil(calibration, layers, start, { seed, epochs, ...during('distilling', options) }).catch(
      rethrowForInputs,
    ));

  const student = taught?.student ?? start;
  const { model: small, replacements } = drafts.write(student);
  const bytes = encodeOnnx(small);
  const outcomes = layers.map((layer, at) => ({ layer, found: student.factors[at], replacement: replacements[at] }));
  const report = new OnnxReport({
    ...figuresOf(model, weights, shapes, outcomes, { before: size, after: bytes.length }),
    method: method ?? 'search',
    skipped,
    calibration: taught?.report,
    plots: searches.map((layer, at) => plotsOf(layer, offers[at])),
  });
  return { bytes, report };
}

/**
 * Replaces the weights of an ONNX model's convolutions, products and embeddings with factors, so that the file is
 * `ratio` times smaller. It searches each weight's formats, ranks and regroupings of axes, and spreads the bytes over
 * the layers. With `calibration` it weighs errors by their effect on the outputs, and distils from the original.
 */
export async function compressOnnx(bytes: Uint8Array, options: CompressOnnxOptions): Promise<CompressedOnnx> {
  checkReading(bytes, options, [...OPTIONS, ...DECODE_OPTIONS], 'compressOnnx');
  const { model, externalSize } = withTensors(parseOnnx(bytes, options.name), options);
  return compressModel(model, bytes.length + externalSize, options);
}
