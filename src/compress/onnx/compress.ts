/** An ONNX model in, a smaller one out. */

import { EinloomError } from '../../base/errors.js';
import { checkFlag } from '../../base/options.js';
import type { ReadonlyTensor, Tensor } from '../../base/tensor.js';
import { checkReading } from '../../io/bytes.js';
import type { Data, ReadonlyData } from '../../nn/batches.js';
import { stripped } from '../../onnx/export/source/tidy.js';
import { DECODE_OPTIONS, type OnnxDecodeOptions, parseOnnx, withTensors } from '../../onnx/file.js';
import { opsetOf } from '../../onnx/graph.js';
import { examplesFor } from '../../onnx/inputs/examples.js';
import type { ModelProto } from '../../onnx/schema.js';
import { type BackendOptions, namesBackend, onBackend } from '../../runtime/eager.js';
import { checkSearchOptions, SEARCH_OPTIONS } from '../methods/search/index.js';
import type { SearchOptions } from '../methods/search/run.js';
import type { SelectionOptions } from '../steps/selection.js';
import { checkMethod, isSearched, type OnnxMethod } from './methods.js';
import { runNamed } from './named.js';
import { OnnxReport } from './report.js';
import { searchFile } from './searched.js';

/**
 * Give `ratio`, `speedup` or `maxError`, or several. The ratio is of the files, with any external data. A layer is named
 * by its weight or by its node, and a name stands also for those that begin with it and a dot or a slash.
 */
export interface CompressOnnxOptions
  extends OnnxDecodeOptions,
    SelectionOptions,
    BackendOptions,
    Omit<SearchOptions, 'method'> {
  /**
   * A format to which the search keeps, such as `tucker`, or in place of the search a published method or a family of
   * layers, such as `svd-training` or `block-circulant`. Those take only a `ratio`, and keep floats without `bits`.
   */
  method?: OnnxMethod;
  /** For each calibration input its class, or the target for the first output. Training then follows these. */
  labels?: ReadonlyTensor;
  /** Examples along the first axis: a tensor, or one for each input of the model by its name. */
  calibration?: ReadonlyTensor | ReadonlyData;
  /** Whether to drop the documentation of the nodes, which may hold long stack traces. That of the model stays. */
  strip?: boolean;
}

/** What `compressOnnx` gives. */
export interface CompressedOnnx {
  /** One file, with no external data. */
  readonly bytes: Uint8Array;
  readonly report: OnnxReport;
}

const OPTIONS = ['calibration', 'labels', 'strip', ...SEARCH_OPTIONS, ...DECODE_OPTIONS];
const FIRST_OPSET = 7;

function checkValues(options: CompressOnnxOptions): void {
  checkSearchOptions(options);
  checkFlag(options.strip, 'strip');
  checkMethod(options.method);
  if (options.labels !== undefined && options.calibration === undefined)
    throw new EinloomError('argument', '`labels` need the inputs that they belong to, as `calibration`.');
  if (options.epochs !== undefined && options.calibration === undefined)
    throw new EinloomError('argument', '`epochs` is for distilling, which needs `calibration`.');
}

/** Throws an error again. If a run looked up a position that a table lacks, it names the inputs as the cause. */
function rethrowForInputs(cause: unknown): never {
  if (!(cause instanceof EinloomError) || cause.code !== 'index') throw cause;
  const problem = 'The calibration inputs lead to an id that the model does not have.';
  throw new EinloomError('index', `${problem} ${cause.message}`, { cause });
}

/** For a model that has been read from files of `size` bytes in all. */
export async function compressProto(
  proto: ModelProto,
  size: number,
  options: CompressOnnxOptions,
): Promise<CompressedOnnx> {
  if (namesBackend(options)) return onBackend(options, (rest) => compressProto(proto, size, rest));
  checkValues(options);
  const opset = opsetOf(proto);
  if (opset < FIRST_OPSET)
    throw new EinloomError('unsupported', `The model has opset ${opset}. Convert it to ${FIRST_OPSET} or later first.`);
  const examples =
    options.calibration === undefined ? undefined : examplesFor(proto, options.calibration as Tensor | Data);
  const source = options.strip ? stripped(proto) : proto;
  const { method } = options;
  const labels = options.labels as Tensor | undefined;
  const work = isSearched(method)
    ? searchFile(source, size, examples, { ...options, method, labels })
    : runNamed(source, size, examples, { ...options, method, labels });
  const { bytes, ...findings } = await work.catch(rethrowForInputs);
  return { bytes, report: new OnnxReport(findings) };
}

/**
 * Makes an ONNX file smaller or faster. It chooses for each weight how many bits to keep, and whether to factorize it.
 * With `calibration` it weighs errors by their effect on the outputs, and distills from the original.
 * @param bytes The file.
 * @param options The goal, and any calibration inputs.
 * @example
 * const { bytes, report } = await compressOnnx(readFileSync('model.onnx'), { ratio: 4 });
 * console.log(String(report));
 */
export async function compressOnnx(bytes: Uint8Array, options: CompressOnnxOptions): Promise<CompressedOnnx> {
  checkReading(bytes, options, OPTIONS, 'compressOnnx');
  const { model, externalSize } = withTensors(parseOnnx(bytes, options.name), options);
  return compressProto(model, bytes.length + externalSize, options);
}
