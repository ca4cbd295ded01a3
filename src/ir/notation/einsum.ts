/** Einsum expressions: tells the three forms apart, and builds the contraction that one stands for. */

import { EinloomError } from '../../base/errors.js';
import { checkLimit } from '../../base/limits.js';
import { describeValue } from '../../base/tensor.js';
import type { Node, Semiring } from '../node.js';
import { contractIn } from '../semiring.js';
import { buildFromBrackets } from './brackets.js';
import { buildFromLabels, type GivenSizes } from './labels.js';
import { buildFromLetters } from './letters.js';
import { asTyped } from './pasted.js';

/** A letter string, a bracket string, or a list of labels for each operand. */
export type Expression =
  string | { inputs: readonly (readonly (string | number)[])[]; output?: readonly (string | number)[] };

function checkSizes(sizes: Readonly<Record<string, number>>): GivenSizes {
  if (typeof sizes !== 'object' || sizes === null) {
    throw new EinloomError('argument', `\`sizes\` must be an object, but is ${describeValue(sizes)}.`);
  }
  const entries = Object.entries(sizes);
  for (const [name, size] of entries) {
    if (Number.isSafeInteger(size) && size >= 0) continue;
    throw new EinloomError(
      'argument',
      `The size of '${name}' must be a whole number from 0 up, but is ${describeValue(size)}.`,
    );
  }
  return new Map(entries);
}

/** One contraction of the operands, in their order. `sizes` gives the indices whose sizes the shapes leave open. */
export function buildEinsum(
  expression: Expression,
  operands: readonly Node[],
  sizes: Readonly<Record<string, number>> = {},
): Node {
  const given = checkSizes(sizes);
  if (operands.length === 0) throw new EinloomError('argument', 'einsum needs at least one operand.');
  checkLimit(operands.length, 'operands in one product');
  if (typeof expression === 'string') {
    const startsWithBracket = /^[\s\u200B]*\[/.test(asTyped(expression));
    const build = startsWithBracket ? buildFromBrackets : buildFromLetters;
    return build(expression, operands, given);
  }
  if (Array.isArray(expression?.inputs)) return buildFromLabels(expression, operands, given);
  const found = describeValue(expression);
  throw new EinloomError('argument', `An expression must be a string or { inputs, output }, but is ${found}.`);
}

/** As `buildEinsum`, in a semiring if one is given. */
export function buildEinsumIn(
  semiring: Semiring | undefined,
  ...[expression, operands, sizes]: Parameters<typeof buildEinsum>
): Node {
  const built = buildEinsum(expression, operands, sizes);
  // The identity builds no node, and is the same in any semiring.
  return semiring && built.kind === 'contract' && !operands.includes(built) ? contractIn(semiring, built) : built;
}
