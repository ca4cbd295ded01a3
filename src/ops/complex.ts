/** Complex tensors are real ones with a last axis of size 2: the real part, then the imaginary. */

import { type FloatType, promote } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { elementCount } from '../base/tensor.js';
import { constant, contract, input } from '../ir/build.js';
import { type Index, type IndexMap, indicesFor, plain, plainIndex } from '../ir/index-map.js';
import type { Node, Operand } from '../ir/node.js';
import { buildEinsum, type Expression } from '../ir/notation/einsum.js';
import { formatShape, type Size } from '../ir/size.js';
import { lift, type Result, type Value } from '../runtime/trace/lift.js';

/** An index over the two parts of a number. */
export const part = (): Index => ({ name: 'part', size: 2 });

export function checkComplex(op: string, node: Node): void {
  if (node.shape.at(-1) === 2) return;
  const expected = 'a complex tensor, whose last axis has size 2';
  throw new EinloomError('shape', `${op} needs ${expected}, but was given shape ${formatShape(node.shape)}.`);
}

/** The factor that multiplies by `exp(i * angle)` at each value of the indices. Without `from`, it takes real numbers. */
export function rotations(
  indices: readonly Index[],
  angle: (...at: number[]) => number,
  from: Index | undefined,
  to: Index,
  dtype: FloatType,
): Operand {
  const sizes = indices.map((index) => index.size as number);
  const count = elementCount(sizes);
  const width = from ? 4 : 2;
  const values = new Float64Array(count * width);
  const at = sizes.map(() => 0);
  for (let point = 0; point < count; point++) {
    const cos = Math.cos(angle(...at));
    const sin = Math.sin(angle(...at));
    values.set(from ? [cos, sin, -sin, cos] : [cos, sin], point * width);
    for (let axis = at.length - 1; axis >= 0 && ++at[axis] === sizes[axis]; axis--) at[axis] = 0;
  }
  const all = [...indices, ...(from ? [from] : []), to];
  return {
    node: constant(
      values,
      all.map((index) => index.size as number),
      dtype,
    ),
    axes: all.map(plain),
  };
}

/** A contraction of complex tensors, whose axes are given without the last. Multiplication is one more factor. */
export function complexProduct(
  operands: readonly Operand[],
  result: readonly IndexMap[],
  shape: readonly Size[] = result.map((indexMap) => (plainIndex(indexMap) as Index).size),
): Node {
  const table = constant([1, 0, 0, 1, 0, 1, -1, 0], [2, 2, 2], promote(operands.map(({ node }) => node.dtype)));
  let running = part();
  const factors = operands.flatMap(({ node, axes }, at): Operand[] => {
    if (at === 0) return [{ node, axes: [...axes, plain(running)] }];
    const before = running;
    const own = part();
    running = part();
    return [
      { node, axes: [...axes, plain(own)] },
      { node: table, axes: [before, own, running].map(plain) },
    ];
  });
  return contract(factors, [...result, plain(running)], [...shape, 2]);
}

/** The einsum of the operands' other axes. An error about those says what the whole shapes are. */
function withoutParts(expression: Expression, nodes: readonly Node[]): Node {
  const reals = nodes.map((node) => input('', node.shape.slice(0, -1)));
  try {
    return buildEinsum(expression, reals);
  } catch (error) {
    if (!(error instanceof EinloomError && error.code === 'shape')) throw error;
    const shapes = nodes.map((node) => formatShape(node.shape)).join(', ');
    const note = `That leaves out the last axis, which holds the real and imaginary parts: the whole shapes are ${shapes}.`;
    throw new EinloomError('shape', `${error.message} ${note}`, { position: error.position });
  }
}

/** `einsum` of complex tensors. The expression leaves out their last axis. */
export function complexEinsum<T extends Value[]>(expression: Expression, ...operands: T): Result<T[number]> {
  return lift<T[number]>(`complexEinsum${JSON.stringify(expression)}`, operands, (...nodes) => {
    for (const node of nodes) checkComplex('complexEinsum', node);
    const real = withoutParts(expression, nodes);
    if (real.kind !== 'contract') return nodes[0];
    return complexProduct(
      real.operands.map(({ axes }, at) => ({ node: nodes[at], axes })),
      real.result,
      real.shape,
    );
  });
}

/** The complex conjugate. */
export function conj<T extends Value>(z: T): Result<T> {
  return lift('conj', [z], (node) => {
    checkComplex('conj', node);
    const axes = indicesFor(node.shape).map(plain);
    return contract(
      [
        { node, axes },
        { node: constant([1, -1], [2], promote([node.dtype])), axes: axes.slice(-1) },
      ],
      axes,
    );
  });
}
