/** Operations on tensors whose axes are addressed by indices, which line them up and broadcast them. */

import type { FloatType } from '../../base/dtype.js';
import { contract, filled, map, reduce, scalar, view } from '../build.js';
import { type Index, indicesOf, plain, plainIndex } from '../index-map.js';
import { indicesIn, isWhole, type Node, type Operand } from '../node.js';
import { monomials, type OpenDim, openSize, type Size } from '../size.js';

export function whole(node: Node, indices: readonly Index[] = []): Operand {
  return { node, axes: indices.map(plain) };
}

/** The members of `order` that the operands have. */
export function presentIn(operands: readonly Operand[], order: readonly Index[]): Index[] {
  const present = new Set(indicesIn(operands));
  return order.filter((index) => present.has(index));
}

/** The indices of an operand that is its tensor as it stands. */
export function ownIndices(operand: Operand): Index[] | undefined {
  const indices = operand.axes.map(plainIndex);
  return isWhole(operand, indices) ? (indices as Index[]) : undefined;
}

/** The operand as a tensor with these axes. */
export function arranged(operand: Operand, indices: readonly Index[]): Node {
  return isWhole(operand, indices) ? operand.node : view(operand.node, operand.axes, indices);
}

/** These indices, in an order that one of the operands already has, if there is one. That saves a transpose. */
function layoutFor(operands: readonly Operand[], indices: readonly Index[]): readonly Index[] {
  if (operands.some((operand) => isWhole(operand, indices))) return indices;
  return operands.map(ownIndices).find((own) => own?.length === indices.length) ?? indices;
}

/** `order` holds every index of the arguments. */
export function elementwise(
  args: readonly Operand[],
  order: readonly Index[],
  build: (nodes: Node[]) => Node,
): Operand {
  const indices = layoutFor(args, presentIn(args, order));
  return whole(build(args.map((arg) => arranged(arg, indicesOf(arg.axes).length === 0 ? [] : indices))), indices);
}

/** The product of the factors, summed over every index that `kept` lacks. */
export function multiplied(factors: readonly Operand[], kept: readonly Index[]): Operand {
  const indices = presentIn(factors, kept);
  if (factors.length === 1 && indices.length === indicesOf(factors[0].axes).length) return factors[0];
  return whole(contract(factors, indices.map(plain)), indices);
}

export function extreme(op: 'max' | 'min', body: Operand, kept: readonly Index[], bound: readonly Index[]): Operand {
  const indices = layoutFor([body], [...presentIn([body], kept), ...bound]);
  const axes = bound.map((index) => indices.indexOf(index));
  const rest = indices.filter((index) => !bound.includes(index));
  return whole(reduce(op, arranged(body, indices), axes), rest);
}

/** A size as a scalar. No node holds the value of an open dim, so that many ones are added up. */
export function sizeValue(size: Size, dtype: FloatType): Node {
  if (typeof size === 'number') return scalar(size, dtype);
  const counted = (dim: OpenDim): Node => {
    const index = { name: dim.name, size: openSize(dim) };
    return contract([whole(filled(1, [index.size], dtype), [index])], []);
  };
  const terms = monomials(size).map(({ coefficient, dims }) => {
    const scale = coefficient === 1 && dims.length > 0 ? [] : [scalar(coefficient, dtype)];
    return [...scale, ...dims.map(counted)].reduce((a, b) => map('mul', a, b));
  });
  return terms.reduce((a, b) => map('add', a, b));
}
