/** The program that a command's arguments name. */
import { existsSync } from 'node:fs';
import { readModel } from '../io/model.js';
import { EinloomError } from '../ir/errors.js';
import { parseShapedEinsum } from '../ir/notation/shaped.js';
import { parseSpec } from '../ir/notation/spec.js';
import type { Program } from '../ir/program.js';
import type { Data } from '../runtime/backend.js';
import { prepare } from '../runtime/compile.js';
import { readBytes, readText } from './files.js';

/** Gives the file's name to an error that has a place in it. */
export function inFile<T>(path: string, action: () => T): T {
  try {
    return action();
  } catch (error) {
    if (!(error instanceof EinloomError) || !error.position) throw error;
    throw new EinloomError(
      error.code,
      error.message.replace(/^Line/, () => `${path}, line`),
      { position: error.position },
    );
  }
}

export function readProgram(path: string): Program {
  return inFile(path, () => parseSpec(readText(path)));
}

/** A spec; or a saved model as it predicts, with the data of each of its params. */
export function readSource(path: string): { program: Program; weights?: readonly Data[] } {
  if (!/\.safetensors$/i.test(path)) return { program: readProgram(path) };
  const { program: source, params: values } = readModel(readBytes(path), { name: path }).inference({});
  const { program, params } = prepare(source, { params: values });
  return { program, weights: params.data };
}

/** A spec file, or an einsum expression with its operands' shapes. */
export function readProgramOrExpression(source: string, shapes: readonly string[]): Program {
  const isExpression = !existsSync(source) && !source.endsWith('.tn') && (shapes.length > 0 || /,|->/.test(source));
  if (!isExpression) {
    if (shapes.length === 0) return readSource(source).program;
    throw new EinloomError('argument', `A spec declares its own shapes, but ${shapes[0]} follows ${source}.`);
  }
  return parseShapedEinsum(source, shapes);
}
