/** Puts other sizes in the place of a program's open dimensions. */

import type { DType } from '../base/dtype.js';
import { input, range, withChildren } from './build.js';
import { ceilLog2, floorDivide } from './derived.js';
import { affine, type Index, type IndexMap } from './index-map.js';
import { type InputNode, isLookup, type Node, type Operand, type Subscript } from './node.js';
import { type Program, rewrite } from './program.js';
import { monomials, type OpenDim, openSize, plus, type Size, times } from './size.js';

function resizedDim(dim: OpenDim, sizes: ReadonlyMap<string, Size>): Size {
  if (!dim.derived) return sizes.get(dim.name) ?? openSize(dim);
  const { of, divisor } = dim.derived;
  return divisor ? floorDivide(resizedSize(of, sizes), divisor) : ceilLog2(resizedSize(of, sizes));
}

export function resizedSize(size: Size, sizes: ReadonlyMap<string, Size>): Size {
  if (typeof size === 'number') return size;
  const terms = monomials(size).map(({ coefficient, dims }) =>
    dims.map((dim) => resizedDim(dim, sizes)).reduce(times, coefficient),
  );
  return terms.reduce(plus, 0);
}

/** The program with each dimension that `sizes` names replaced. It has new input nodes, in the order of the old ones. */
export function resized(program: Program, sizes: ReadonlyMap<string, Size>): Program {
  const size = (old: Size): Size => resizedSize(old, sizes);
  const indices = new Map<Index, Index>();
  const index = (old: Index): Index => {
    if (!indices.has(old)) indices.set(old, { name: old.name, size: size(old.size) });
    return indices.get(old) as Index;
  };
  const indexMap = ({ terms, offset, modulo }: IndexMap): IndexMap =>
    affine(
      terms.map((term) => ({ index: index(term.index), coefficient: size(term.coefficient) })),
      size(offset),
      modulo === undefined ? undefined : size(modulo),
    );
  const operand = ({ node, axes }: Operand): Operand => ({ node, axes: axes.map(indexMap) });
  const subscript = (at: Subscript): Subscript => (isLookup(at) ? operand(at) : indexMap(at));
  const inputs = new Map<Node, InputNode>(
    program.inputs.map((node) => [node, input(node.name, node.shape.map(size), node.dtype, node.role)]),
  );

  const result = rewrite(program, (old): Node => {
    const node = withChildren(old, (child) => child);
    const shape = old.shape.map(size);
    switch (node.kind) {
      case 'input':
      case 'constant':
        return inputs.get(node) ?? node;
      case 'range':
        return range(shape[0], node.dtype as DType);
      case 'contract':
        return { ...node, shape, operands: node.operands.map(operand), result: node.result.map(indexMap) };
      case 'semiring':
        return { ...node, shape, operands: node.operands.map(operand), indices: node.indices.map(index) };
      case 'scan':
        return { ...node, body: resized(node.body, sizes), length: size(node.length) };
      case 'gather':
      case 'scatter':
        return { ...node, shape, subscripts: node.subscripts.map(subscript), indices: node.indices.map(index) };
      default:
        return { ...node, shape };
    }
  });
  return { ...result, inputs: [...inputs.values()] };
}
