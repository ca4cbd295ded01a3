/** The program that a command's arguments name. */
import { existsSync } from 'node:fs';
import { readModel } from '../io/model.js';
import { input } from '../ir/build.js';
import { EinloomError } from '../ir/errors.js';
import { buildEinsum } from '../ir/notation/einsum.js';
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

function parseShape(text: string): number[] {
  if (text === 'scalar') return [];
  const sizes = text.split(/[x×,]/);
  if (sizes.every((size) => /^\d+$/.test(size) && Number.isSafeInteger(Number(size)))) return sizes.map(Number);
  throw new EinloomError('shape', `'${text}' is not a shape. Write one as 8x64, or as 'scalar'.`);
}

/** A spec file, or an einsum expression with its operands' shapes. */
export function readProgramOrExpression(source: string, shapes: readonly string[]): Program {
  const isExpression = !existsSync(source) && !source.endsWith('.tn') && (shapes.length > 0 || /,|->/.test(source));
  if (!isExpression) {
    if (shapes.length === 0) return readSource(source).program;
    throw new EinloomError('argument', `A spec declares its own shapes, but ${shapes[0]} follows ${source}.`);
  }
  if (shapes.length === 0)
    throw new EinloomError('argument', 'Give a shape for each operand, as in "ij,jk->ik" 8x64 64x8.');
  const inputs = shapes.map((shape, at) => input(`#${at}`, parseShape(shape)));
  return { inputs, outputs: [{ name: 'result', node: buildEinsum(source, inputs) }], updates: [] };
}
