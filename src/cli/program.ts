/** The program that a command's arguments name. */
import { existsSync } from 'node:fs';
import { EinloomError } from '../base/errors.js';
import { modelIn } from '../io/model.js';
import { parseShapedEinsum } from '../ir/notation/shaped.js';
import { parseSpec } from '../ir/notation/spec.js';
import type { Program } from '../ir/program.js';
import type { Model } from '../nn/model.js';
import { importOnnx } from '../onnx/import/import.js';
import type { Data } from '../runtime/backend.js';
import { prepare } from '../runtime/compile.js';
import { localDisk, readText } from './files.js';
import { readOnnxFile } from './onnx.js';

/** Gives the file's name to an error that has a place in it. */
export function inFile<T>(path: string, action: () => T): T {
  try {
    return action();
  } catch (error) {
    if (!(error instanceof EinloomError) || !error.position) throw error;
    const message = error.message.replace(/^Line/, () => `${path}, line`);
    const advice = error.message.includes('\ufffd') ? `\n${path} is not in UTF-8. Save it as UTF-8.` : '';
    throw new EinloomError(error.code, message + advice, { position: error.position });
  }
}

export function readProgram(path: string): Program {
  return inFile(path, () => parseSpec(readText(path)));
}

/** The options that apply to models only. */
export interface SourceOptions {
  readonly dim?: ReadonlyMap<string, number>;
  readonly fix?: ReadonlyMap<string, readonly number[]>;
  readonly batchSize?: number;
}

export interface ProgramSource {
  readonly program: Program;
  /** Of a model: the data of each of its params. */
  readonly weights?: readonly Data[];
  /** The files that it was read from. */
  readonly paths: readonly string[];
}

export const isOnnx = (path: string): boolean => /\.onnx$/i.test(path);
export const isSavedModel = (path: string): boolean => /\.safetensors$/i.test(path);

/** Refuses an option that would have no effect. */
export function checkSourceOptions(source: string, { dim, fix, batchSize }: SourceOptions): void {
  if (dim && !isOnnx(source)) throw new EinloomError('argument', '--dim is for ONNX models.');
  if (fix && !isOnnx(source)) throw new EinloomError('argument', '--fix is for ONNX models.');
  if (batchSize && !isOnnx(source) && !isSavedModel(source))
    throw new EinloomError('argument', '--batch-size is for models. A spec plans an open dim with `dim n ~ 32`.');
}

function readAnyModel(path: string, { dim, fix }: SourceOptions): { model: Model; paths: string[] } {
  if (!isOnnx(path))
    return { model: modelIn(localDisk().open(path), { name: path, isForTraining: false }), paths: [path] };
  const { proto, paths } = readOnnxFile(path);
  return { model: importOnnx(proto, { name: path, dims: dim, fixedInputs: fix }).model, paths };
}

/** A spec; or a saved model or an ONNX model, as it predicts. */
export function readSource(path: string, options: SourceOptions): ProgramSource {
  checkSourceOptions(path, options);
  if (!isOnnx(path) && !isSavedModel(path)) return { program: readProgram(path), paths: [path] };
  const { model, paths } = readAnyModel(path, options);
  const { program: source, params: values } = model.inference({ batchSize: options.batchSize });
  const { program, params } = prepare(source, { params: values });
  return { program, weights: params.data, paths };
}

/** A spec file, or an einsum expression with its operands' shapes. */
export function readProgramOrExpression(
  source: string,
  shapes: readonly string[],
  options: SourceOptions,
): ProgramSource {
  const isExpression =
    !existsSync(source) && !/\.(tn|onnx)$/.test(source) && (shapes.length > 0 || /,|->/.test(source));
  if (!isExpression) {
    if (shapes.length === 0) return readSource(source, options);
    throw new EinloomError('argument', `A spec declares its own shapes, but ${shapes[0]} follows ${source}.`);
  }
  checkSourceOptions(source, options);
  return { program: parseShapedEinsum(source, shapes), paths: [] };
}
