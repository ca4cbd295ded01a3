/**
 * The ops that take complex numbers in two forms: as a tensor of `c64` or `c128`, or as *pairs*, which is a real tensor with a
 * last axis of size 2. Each gives its result in the form of its argument.
 */

import { promote } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { constant, contract, map } from '../ir/build.js';
import { indicesFor, plain } from '../ir/index-map.js';
import { isComplex, type Node } from '../ir/node.js';
import { buildEinsum, type Expression } from '../ir/notation/einsum.js';
import { fromPairs, toPairs } from '../ir/pairs.js';
import { formatShape } from '../ir/size.js';
import { lift, type Result, type Value } from '../runtime/trace/lift.js';
import type { Promoted, PromotedApart } from '../runtime/trace/result-types.js';

export function checkComplex(op: string, node: Node): void {
  if (isComplex(node) || node.shape.at(-1) === 2) return;
  const expected = 'a complex tensor: c64, c128, or a real one whose last axis has size 2';
  const found = `${node.dtype} of shape ${formatShape(node.shape)}`;
  throw new EinloomError('shape', `${op} needs ${expected}. It was given ${found}. Convert that with cast(x, 'c64').`);
}

function asComplex(op: string, node: Node): Node {
  checkComplex(op, node);
  return isComplex(node) ? node : fromPairs(node);
}

/** An error about the operands' other axes says what their whole shapes are. */
function einsumOfPairs(expression: Expression, nodes: readonly Node[]): Node {
  const operands = nodes.map((node) => asComplex('complexEinsum', node));
  try {
    return buildEinsum(expression, operands);
  } catch (error) {
    if (!(error instanceof EinloomError && error.code === 'shape') || nodes.every(isComplex)) throw error;
    const shapes = nodes.map((node) => formatShape(node.shape)).join(', ');
    const note = `That leaves out the last axis, which holds the real and imaginary parts: the whole shapes are ${shapes}.`;
    throw new EinloomError('shape', `${error.message} ${note}`, { position: error.position });
  }
}

/**
 * `einsum` of complex numbers that are held as real tensors with a last axis of size 2. `einsum` itself takes `c64` and
 * `c128`.
 *
 * @param expression As for `einsum`. It leaves that last axis out.
 * @param operands The tensors.
 * @example
 * const i = tensor([[0, 1]]);
 * complexEinsum('k,k->', i, i); // => [-1, 0]
 */
export function complexEinsum<T extends Value[]>(
  expression: Expression,
  ...operands: T
): Result<T[number], PromotedApart<T>> {
  return lift<T[number], PromotedApart<T>>(`complexEinsum${JSON.stringify(expression)}`, operands, (...nodes) => {
    const product = einsumOfPairs(expression, nodes);
    return nodes.some(isComplex) ? product : toPairs(product);
  });
}

/**
 * The complex conjugate of each element.
 *
 * @param z A complex tensor. A real one is taken as pairs, so its last axis must have size 2.
 * @example
 * conj(complex(tensor([1]), 2)); // => [[1, -2]]
 */
export function conj<T extends Value>(z: T): Result<T, Promoted<[T]>> {
  return lift('conj', [z], (node) => {
    checkComplex('conj', node);
    if (isComplex(node)) return map('conj', node);
    const axes = indicesFor(node.shape).map(plain);
    const signs = { node: constant([1, -1], [2], promote([node.dtype])), axes: axes.slice(-1) };
    return contract([{ node, axes }, signs], axes);
  });
}
