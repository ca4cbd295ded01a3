/** An einsum with its operands' shapes as words, the way that a command line gives it: `ij,jk->ik 8x64 64x8`. */

import { EinloomError } from '../../base/errors.js';
import { input } from '../build.js';
import type { Program } from '../program.js';
import { buildEinsum } from './einsum.js';

function parseShape(text: string): number[] {
  if (text === 'scalar') return [];
  const sizes = text.split(/[x×,]/);
  if (sizes.every((size) => /^\d+$/.test(size) && Number.isSafeInteger(Number(size)))) return sizes.map(Number);
  throw new EinloomError('shape', `'${text}' is not a shape. Write one as 8x64, or as 'scalar'.`);
}

/** The inputs are `#0`, `#1` and so on, and the output is `result`. */
export function parseShapedEinsum(expression: string, shapes: readonly string[]): Program {
  if (shapes.length === 0)
    throw new EinloomError('argument', 'Give a shape for each operand, as in "ij,jk->ik" 8x64 64x8.');
  const inputs = shapes.map((shape, at) => input(`#${at}`, parseShape(shape)));
  return { inputs, outputs: [{ name: 'result', node: buildEinsum(expression, inputs) }], updates: [] };
}
