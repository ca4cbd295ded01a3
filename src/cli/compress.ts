/** `einloom compress`: makes an ONNX file smaller. */
import { basename } from 'node:path';
import { Command, Option } from 'commander';
import { EinloomError } from '../base/errors.js';
import type { Tensor } from '../base/tensor.js';
import { type CompressOnnxOptions, compressProto } from '../compress/onnx/compress.js';
import { ALIASES, checkMethod, PUBLISHED } from '../compress/onnx/methods.js';
import { BITS, type Bits } from '../decompose/rounding.js';
import { listed } from '../io/bytes.js';
import type { Catalog } from '../io/catalog.js';
import { finish } from '../io/source.js';
import type { Data } from '../nn/batches.js';
import { SIZED_FAMILIES } from '../nn/families/sized.js';
import { requiredInputs } from '../onnx/graph.js';
import type { ModelProto } from '../onnx/schema.js';
import type { BackendOptions } from '../runtime/eager.js';
import { checkWritable, isSamePath, openTensorFile, writePaths } from './files.js';
import { readOnnxFile } from './onnx.js';
import { backendOption, examples, numberFrom, seedOption, share, threadsOption, wholeNumber } from './options.js';
import { notify, stepProgress } from './progress.js';

interface CompressFlags
  extends BackendOptions,
    Pick<CompressOnnxOptions, 'ratio' | 'speedup' | 'maxError' | 'method' | 'epochs' | 'seed' | 'keep' | 'strip'> {
  readonly out: string;
  readonly bits?: string;
  readonly calibration?: string;
  readonly labels?: string;
  readonly report?: string;
  readonly json?: boolean;
}

/** Names, so many to a line. */
const NAMES_PER_LINE = 3;
const inLines = (names: readonly string[]): string =>
  names.map((name, at) => (at % NAMES_PER_LINE === 0 ? `\n  ${name}` : ` ${name}`)).join(',');

const METHODS_HELP = `
Formats of the search:
  svd            two factors: the outputs against the inputs, with no regrouping
  low-rank       two factors, over the best regrouping of the weight's axes
  kronecker-sum  two factors, each with a part of the inputs and of the outputs
  tucker         a small core between a factor for the inputs and one for the outputs
  tt             a train of three cores, over the best regrouping
  tt-matrix      two or three cores, each with a part of the inputs and of the outputs
  cp             a sum of outer products of three to five vectors

Published methods, which take only --ratio, and learn from --calibration or --labels:${inLines(Object.keys(PUBLISHED))}

Families of layers, likewise:${inLines([SIZED_FAMILIES, ALIASES].flatMap(Object.keys))}`;

/** Reads the tensors that the model's inputs take, and no others. A lone tensor for a lone input needs no name. */
function readCalibration(file: Catalog, { graph }: ModelProto): Tensor | Data {
  const inputs = requiredInputs(graph).map(({ name }) => name);
  const read = (name: string): Tensor => finish(file.read(name)) as Tensor;
  if (inputs.length === 1 && file.names.length === 1) return read(file.names[0]);
  if (inputs.every((name) => file.names.includes(name)))
    return Object.fromEntries(inputs.map((name) => [name, read(name)]));
  const rule = `The calibration data needs a tensor for each input of the model: ${listed(inputs)}`;
  throw new EinloomError('name', `${rule}. It has ${listed(file.names)}.`);
}

/** The only tensor of a file, or else the one called `labels`. */
function readLabels(file: Catalog): Tensor {
  const name = file.names.length === 1 ? file.names[0] : 'labels';
  if (file.names.includes(name)) return finish(file.read(name)) as Tensor;
  throw new EinloomError(
    'name',
    `The file of labels needs one tensor, or one called 'labels'. It has ${listed(file.names)}.`,
  );
}

function checkCommandLine(flags: CompressFlags): void {
  const { out, report, epochs, calibration, labels, method, ratio, speedup, maxError } = flags;
  checkMethod(method);
  if (labels !== undefined && calibration === undefined)
    throw new EinloomError('argument', '--labels need the inputs that they belong to, as --calibration.');
  if ((ratio ?? speedup ?? maxError) === undefined)
    throw new EinloomError('argument', 'Say what to aim for, with --ratio, --max-error or --speedup.');
  if (report !== undefined && isSamePath(report, out))
    throw new EinloomError('argument', `--out and --report both name ${out}.`);
  if (epochs !== undefined && calibration === undefined)
    throw new EinloomError('argument', '--epochs is for distilling, which needs --calibration.');
}

async function compressFile(path: string, options: CompressFlags): Promise<void> {
  checkCommandLine(options);
  const { out, report: page, json, bits, calibration, labels, ...rest } = options;
  const { proto, paths, bytes: size } = readOnnxFile(path);
  const file = calibration === undefined ? undefined : openTensorFile(calibration);
  const samples = file && readCalibration(file, proto);
  const answers = labels === undefined ? undefined : openTensorFile(labels);
  const targets = answers && readLabels(answers);
  const inputs = [...paths, ...(file?.opened ?? []), ...(answers?.opened ?? [])];
  for (const target of page === undefined ? [out] : [out, page]) checkWritable(target, inputs);
  const { bytes, report } = await compressProto(proto, size, {
    ...rest,
    name: path,
    bits: bits === undefined ? undefined : (Number(bits) as Bits),
    calibration: samples,
    labels: targets,
    onProgress: stepProgress(),
  });
  const files = new Map([[out, bytes]]);
  if (page !== undefined) files.set(page, Buffer.from(report.toHtml(`${basename(path)}, compressed`)));
  writePaths(files, inputs);
  const written = `Wrote ${[...files.keys()].join(' and ')}.`;
  console.log(json ? JSON.stringify({ out, ...report }, undefined, 2) : `${report}\n${written}`);
  if (json || !process.stdout.isTTY) for (const warning of report.warnings) notify(warning);
}

export const compressCommand = new Command('compress')
  .description('make an ONNX model smaller, by rounding and factorizing its weights')
  .argument('<model>', 'an .onnx file, with any external data beside it')
  .option('--ratio <ratio>', 'how many times smaller the file must be', numberFrom(1))
  .option('--max-error <error>', "the smallest file whose outputs' relative error is within this, such as 0.02", share)
  .option('--speedup <ratio>', 'how many times fewer multiply-adds the weights must take', numberFrom(1))
  .requiredOption('--out <file>', 'the .onnx file to write')
  .option('--calibration <file>', 'inputs to weigh errors by and to distill on: .npy, or .npz by name')
  .option('--labels <file>', "to train on: each input's class, or its target for the first output")
  .addOption(new Option('--bits <bits>', 'use one precision for all layers; 32 keeps floats').choices(BITS.map(String)))
  .option('--method <method>', 'use one format, published method or family of layers; see below')
  .option(
    '--keep <layers>',
    'leave these weights or nodes as they are; with commas between them, or given again',
    (text: string, earlier: string[] = []) => [...earlier, ...text.split(',')],
  )
  .option('--strip', 'drop the documentation of the nodes')
  .option('--epochs <count>', 'of distilling; by default a minute or two of work', wholeNumber(0))
  .addOption(seedOption())
  .addOption(backendOption())
  .addOption(threadsOption())
  .option('--report <file>', 'also write an HTML page, with plots for each layer')
  .option('--json', 'print the report as JSON')
  .addHelpText('after', METHODS_HELP)
  .addHelpText(
    'after',
    examples(
      'compress model.onnx --ratio 4 --out small.onnx',
      'compress model.onnx --ratio 8 --calibration inputs.npy --out small.onnx',
      'compress model.onnx --max-error 0.02 --calibration inputs.npy --out small.onnx',
      'compress model.onnx --method svd-training --ratio 8 --calibration inputs.npy --labels classes.npy --out small.onnx',
      'compress model.onnx --ratio 4 --keep conv1,head --report small.html --out small.onnx',
    ),
  )
  .action(compressFile);
