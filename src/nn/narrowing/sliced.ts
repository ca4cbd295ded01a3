/** A program with fewer positions along some axes and indices. */

import type { DType } from '../../base/dtype.js';
import type { Tensor } from '../../base/tensor.js';
import { constant, input, withChildren } from '../../ir/build.js';
import { affine, group, groupMembers, type Index, type IndexMap, indicesOf } from '../../ir/index-map.js';
import { type InputNode, isLookup, type Node, type Operand, type Subscript } from '../../ir/node.js';
import { type Program, rewrite } from '../../ir/program.js';
import type { Size } from '../../ir/size.js';
import { gather } from '../../ops/lookup.js';
import { tensor } from '../../ops/tensor.js';
import type { AxisOrIndex } from './ties.js';
import { shiftOf } from './wires.js';

/** The positions that stay, ascending, or nothing if all do. */
export type Kept = (node: Node, place: AxisOrIndex) => readonly number[] | undefined;

/** The entries of a tensor at these positions along an axis. */
export function take(value: Tensor, positions: readonly number[] | undefined, axis = 0): Tensor {
  return positions ? gather(value, tensor(positions, { dtype: 'i32' }), { axis }) : value;
}

export const slicedShape = (node: Node, kept: Kept): Size[] =>
  node.shape.map((size, axis) => kept(node, axis)?.length ?? size);

export const slicedValue = (value: Tensor, node: Node, kept: Kept): Tensor =>
  node.shape.reduce<Tensor>((part, _, axis) => take(part, kept(node, axis), axis), value);

const countBelow = (positions: readonly number[] | undefined, end: number): number =>
  positions?.filter((position) => position < end).length ?? end;

/** The new indices and index maps of one node. */
function remapper(owner: Node, kept: Kept) {
  const indices = new Map<Index, Index>();
  const index = (old: Index): Index => {
    if (!indices.has(old)) indices.set(old, { name: old.name, size: kept(owner, old)?.length ?? old.size });
    return indices.get(old) as Index;
  };
  const axis = (map: IndexMap, node: Node, at: number): IndexMap => {
    const terms = map.terms.map((term) => ({ ...term, index: index(term.index) }));
    const shift = shiftOf(map);
    const narrowed = indicesOf([map]).find((member) => kept(owner, member));
    if (shift !== undefined)
      return affine(
        terms,
        shift >= 0 ? countBelow(kept(node, at), shift) : 0 - countBelow(narrowed && kept(owner, narrowed), -shift),
      );
    return narrowed ? group((groupMembers(map, node.shape[at]) as Index[]).map(index)) : { ...map, terms };
  };
  /** `old` is the operand's node before the rewrite. */
  const operand = ({ node, axes }: Operand, old: Operand): Operand => ({
    node,
    axes: axes.map((map, at) => axis(map, old.node, at)),
  });
  return { index, axis, operand };
}

/** `node` is `old` on its new children. */
function slicedNode(node: Node, old: Node, kept: Kept): Node {
  const shape = slicedShape(old, kept);
  const { index, axis, operand } = remapper(old, kept);
  const copy = withChildren(node, (child) => child);
  switch (copy.kind) {
    case 'constant':
      return constant(slicedValue(copy as unknown as Tensor, old, kept).data, shape as number[], copy.dtype);
    case 'range':
      return constant(kept(old, 0) as number[], shape as number[], copy.dtype as DType);
    case 'contract': {
      const operands = copy.operands.map((own, at) => operand(own, (old as typeof copy).operands[at]));
      return { ...copy, shape, operands, result: copy.result.map((map, at) => axis(map, old, at)) };
    }
    case 'gather':
    case 'scatter': {
      const before = old as typeof copy;
      const subscripts = copy.subscripts.map(
        (own, at): Subscript =>
          isLookup(own)
            ? operand(own, before.subscripts[at] as Operand)
            : axis(own, old.kind === 'gather' ? old.source : old, at),
      );
      return { ...copy, shape, subscripts, indices: copy.indices.map(index) };
    }
    default:
      return { ...copy, shape };
  }
}

/** Constants are sliced here. The values of params are the caller's to slice. */
export function sliced(program: Program, kept: Kept): Program {
  const inputs = new Map<Node, InputNode>(
    program.inputs.map((node) => [node, input(node.name, slicedShape(node, kept), node.dtype, node.role)]),
  );
  const result = rewrite(program, (node, old) => {
    const isChanged = node !== old || old.shape.some((_, axis) => kept(old, axis));
    return inputs.get(old) ?? (isChanged ? slicedNode(node, old, kept) : node);
  });
  return { ...result, inputs: [...inputs.values()] };
}
