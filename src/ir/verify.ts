/** What makes a program valid, as a checker. The tests run it after every pass. */

import { arrayLength, type FloatType, isStoredType, realTypeOf } from '../base/dtype.js';
import { staysInside } from './compose.js';
import { arityOf, mapType } from './elementwise.js';
import { type Index, type IndexMap, indicesOf } from './index-map.js';
import {
  type ContractNode,
  childrenOf,
  type GatherNode,
  type InputNode,
  indicesIn,
  isComplex,
  isLookup,
  isView,
  type MapNode,
  type Node,
  type Operand,
  type ReduceNode,
  type ScanNode,
  type ScatterNode,
  type SemiringNode,
} from './node.js';
import { allNodesOf, type Named, type Program, rootsOf } from './program.js';
import { formatShape, openDimsOf, product, type Size, sameShape } from './size.js';

/** Each rule with whether it holds. */
export type Rules = Record<string, boolean>;

/** A broken rule is a fault in the compiler, so this is no EinloomError. */
export function enforce(rules: Rules, subject: () => string): void {
  const broken = Object.keys(rules).find((rule) => !rules[rule]);
  if (broken) throw new Error(`${subject()} breaks the rule that ${broken}.`);
}

const isFloat = ({ dtype }: Node): boolean => ['f32', 'f64'].includes(realTypeOf(dtype));
const isWhole = (size: Size): boolean => typeof size !== 'number' || Number.isInteger(size);
const sizesOf = (indices: readonly Index[]): Size[] => indices.map((index) => index.size);
const fitsRank = ({ node, axes }: Operand): boolean => axes.length === node.shape.length;

function isIndexMap(indexMap: IndexMap): boolean {
  const sizes = [indexMap.offset, indexMap.modulo ?? 0, ...indexMap.terms.map((term) => term.coefficient)];
  return sizes.every(isWhole) && indicesOf([indexMap]).length === indexMap.terms.length;
}

function contractRules(node: ContractNode): Rules {
  return {
    'a product has an operand': node.operands.length > 0,
    'each axis has one index map': node.operands.every(fitsRank) && node.result.length === node.shape.length,
    'an index map is whole numbers times distinct indices':
      node.result.every(isIndexMap) && node.operands.every(({ axes }) => axes.every(isIndexMap)),
    "operands have the result's type": node.operands.every((operand) => operand.node.dtype === node.dtype),
    'integers are only moved': isFloat(node) || isView(node),
  };
}

function mapRules(node: MapNode): Rules {
  return {
    'a function has all its arguments': node.args.length === arityOf(node.op),
    "arguments are scalars or have the result's shape": node.args.every(
      ({ shape }) => shape.length === 0 || sameShape(shape, node.shape),
    ),
    'some argument has the shape of the result': node.args.some(({ shape }) => sameShape(shape, node.shape)),
    'arguments have one type': node.args.every(({ dtype }) => dtype === node.args[0].dtype),
    'the type follows from theirs':
      node.op === 'cast' || mapType(node.op, node.args[0].dtype as FloatType) === node.dtype,
    'a cast keeps an imaginary part': node.op !== 'cast' || isComplex(node) || !isComplex(node.args[0]),
    'arithmetic is on floats': node.op === 'cast' || isFloat(node),
  };
}

function reduceRules({ source, axes, shape, dtype }: ReduceNode): Rules {
  const kept = source.shape.filter((_, axis) => !axes.includes(axis));
  return {
    'the reduced axes exist and ascend': axes.every((axis, at) => axis > (axes[at - 1] ?? -1) && axis in source.shape),
    'the other axes remain': sameShape(shape, kept),
    'a reduction keeps its float type': source.dtype === dtype && isFloat(source) && !isComplex(source),
  };
}

function lookupRules(node: GatherNode | ScatterNode): Rules {
  const table = node.kind === 'gather' ? node.source : node;
  const dense = node.kind === 'gather' ? node : node.source;
  return {
    'each axis of the table has one subscript': node.subscripts.length === table.shape.length,
    'the indices run over the other tensor': sameShape(sizesOf(node.indices), dense.shape),
    'subscripts use only those indices': indicesIn(node.subscripts).every((index) => node.indices.includes(index)),
    'positions are i32': node.subscripts.filter(isLookup).every((ids) => ids.node.dtype === 'i32' && fitsRank(ids)),
    'a lookup keeps its type': node.source.dtype === node.dtype,
  };
}

function semiringRules({ operands, indices, shape, dtype }: SemiringNode): Rules {
  const isInside = ({ node, axes }: Operand): boolean =>
    axes.every((indexMap, axis) => staysInside(indexMap, node.shape[axis]));
  return {
    'each axis has one index map, which stays inside it': operands.every(fitsRank) && operands.every(isInside),
    "operands are floats of the result's type": operands.every(({ node }) => isFloat(node) && node.dtype === dtype),
    'the result has some of their indices': indices.every((index) => indicesIn(operands).includes(index)),
    'the indices run over the result': sameShape(sizesOf(indices), shape),
  };
}

function scanRules({ body: { inputs, updates }, args, length }: ScanNode): Rules {
  const fits = (node: Node | undefined, { dtype, shape, role }: InputNode): boolean =>
    node?.dtype === dtype && sameShape(node.shape, role === 'input' ? [length, ...shape] : shape);
  return {
    'each input of the body has an argument that fits':
      args.length === inputs.length && inputs.every((inner, at) => fits(args[at], inner)),
    'the carries come first, and each has an update that fits': inputs.every((inner, at) =>
      inner.role === 'state' ? fits(updates[at]?.node, inner) : at >= updates.length,
    ),
    'the inputs of the body have distinct names': new Set(inputs.map(({ name }) => name)).size === inputs.length,
  };
}

function rulesOf(node: Node, inputs: ReadonlySet<Node>): Rules {
  switch (node.kind) {
    case 'input':
      return { 'an input is declared': inputs.has(node) };
    case 'constant':
      return {
        'a constant has a value for each element':
          node.data.length === arrayLength(node.dtype, product(node.shape) as number),
      };
    case 'range':
      return { 'a range is a vector': node.shape.length === 1 };
    case 'contract':
      return contractRules(node);
    case 'semiring':
      return semiringRules(node);
    case 'scan':
      return scanRules(node);
    case 'result':
      return { 'a result is one of those of its scan': node.position in rootsOf(node.scan.body) };
    case 'map':
      return mapRules(node);
    case 'reduce':
      return reduceRules(node);
    default:
      return lookupRules(node);
  }
}

const ends = (named: readonly Named[]): string =>
  named.map(({ name, node }) => `${name}: ${node.dtype}${formatShape(node.shape)}`).join();

/** Throws unless the program is valid, and has the same inputs, outputs and updates as the one that it came from. */
export function verify(program: Program, source: Program = program): void {
  const nodes = allNodesOf(program);
  const inputs = new Set<Node>([
    ...program.inputs,
    ...nodes.flatMap((node) => (node.kind === 'scan' ? node.body.inputs : [])),
  ]);
  const dims = new Set(openDimsOf(program.inputs.flatMap((node) => node.shape)).map((dim) => dim.name));
  for (const node of nodes) {
    const isCast = node.kind === 'map' && node.op === 'cast';
    const rules = {
      'sizes are whole and not negative': node.shape.every((size) => isWhole(size) && !((size as number) < 0)),
      'the inputs determine each open size': openDimsOf(node.shape).every((dim) => dims.has(dim.name)),
      'only a cast reads a stored type':
        isCast || node.kind === 'scan' || !childrenOf(node).some((child) => isStoredType(child.dtype)),
      ...rulesOf(node, inputs),
    };
    enforce(rules, () => `The ${node.kind} ${node.label ?? ''}${formatShape(node.shape)}`);
  }
  const rules = {
    'a pass keeps the inputs': source.inputs.every((node, at) => program.inputs[at] === node),
    'a pass keeps the shapes and types of the results':
      ends(program.outputs) === ends(source.outputs) && ends(program.updates) === ends(source.updates),
  };
  enforce(rules, () => 'The program');
}
