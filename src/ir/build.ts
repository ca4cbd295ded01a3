/** The only way to make nodes. Each constructor checks what makes its node valid, and inserts the casts it needs. */

import {
  ARRAYS,
  type ComplexType,
  type DType,
  type ElementType,
  type FloatType,
  isComplexType,
  isStoredType,
  realTypeOf,
  resultType,
} from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { checkLimit } from '../base/limits.js';
import { notReal } from '../base/tensor.js';
import { arityOf, type ComplexOp, type MapOp, mapType } from './elementwise.js';
import { type Index, type IndexMap, indicesFor, plain, plainIndex } from './index-map.js';
import {
  type ConstantNode,
  type InputNode,
  indicesIn,
  isComplex,
  isLookup,
  isView,
  isWhole,
  type Node,
  type Operand,
  type Program,
  type Role,
  type ScanNode,
  type Semiring,
  type Subscript,
  scalarValue,
} from './node.js';
import { formatShape, type Size, sameShape } from './size.js';

let nextId = 0;

/** How many nodes have been made so far. */
export const nodeCount = (): number => nextId;

/** How a message refers to a node: by its name in quotes, or else by its shape. */
export function nameOf(node: Node): string {
  const name = node.kind === 'input' ? node.name : node.label;
  return name === undefined ? `a tensor of shape ${formatShape(node.shape)}` : `'${name}'`;
}

function checkRank(node: Node, rank: number): void {
  if (node.shape.length === rank) return;
  throw new EinloomError('shape', `${nameOf(node)} has ${node.shape.length} axes, but is indexed with ${rank}.`);
}

/** Refuses complex arguments for an operation that has no meaning for them. */
export function checkReal(op: string, nodes: readonly Node[]): void {
  const complex = nodes.find(isComplex);
  if (complex) throw notReal(`The argument of ${op}`, complex.dtype);
}

export function input(
  name: string,
  shape: readonly Size[],
  dtype: ElementType = 'f32',
  role: Role = 'input',
): InputNode {
  checkLimit(shape.length, 'axes in a tensor');
  return { kind: 'input', id: nextId++, name, role, shape, dtype };
}

/** The values are copied. */
export function constant(values: ArrayLike<number>, shape: readonly number[], dtype: DType): ConstantNode {
  return { kind: 'constant', id: nextId++, data: new ARRAYS[dtype](values), shape, dtype };
}

export function scalar(value: number, dtype: DType): ConstantNode {
  return constant(isComplexType(dtype) ? [value, 0] : [value], [], dtype);
}

export function range(size: Size, dtype: DType): Node {
  return { kind: 'range', id: nextId++, shape: [size], dtype };
}

/** It never drops an imaginary part. A real number becomes a complex one by way of the type of its parts. */
export function cast(source: Node, dtype: DType): Node {
  if (source.dtype === dtype) return source;
  if (isComplex(source) && !isComplexType(dtype)) throw notReal(`A value that is to become ${dtype}`, source.dtype);
  const node = isComplexType(dtype) && !isComplex(source) ? cast(source, realTypeOf(dtype)) : source;
  const value = scalarValue(node);
  // A constant with a name may be asked for its gradient, so it stays in the graph.
  if (value !== undefined && dtype !== 'i32' && node.label === undefined) return scalar(value, dtype);
  return { kind: 'map', id: nextId++, op: 'cast', args: [node], shape: node.shape, dtype };
}

/** A stored type is expanded before anything else is done with it. */
export function expanded(node: Node): Node {
  return isStoredType(node.dtype) ? cast(node, 'f32') : node;
}

function commonType(nodes: readonly Node[]): FloatType | ComplexType {
  return resultType(nodes.map((node) => node.dtype));
}

/** Without `shape`, each axis of the result must be a plain index. The identity returns its operand. */
export function contract(operands: readonly Operand[], result: readonly IndexMap[], shape?: readonly Size[]): Node {
  for (const { node, axes } of operands) checkRank(node, axes.length);
  const contraction = {
    operands,
    result,
    shape: shape ?? result.map((indexMap) => (plainIndex(indexMap) as Index).size),
  };
  const [first] = operands;
  const onlyMoves = isView(contraction);
  if (onlyMoves && isWhole(first, result.map(plainIndex))) return expanded(first.node);
  const dtype = onlyMoves && first.node.dtype === 'i32' ? 'i32' : commonType(operands.map(({ node }) => node));
  const converted = operands.map(({ node, axes }) => ({ node: cast(node, dtype), axes }));
  return { kind: 'contract', id: nextId++, ...contraction, operands: converted, dtype };
}

/** The operands have one float type, and are read within their axes. Each of `indices` is one of theirs. */
export function semiringProduct(semiring: Semiring, operands: readonly Operand[], indices: readonly Index[]): Node {
  const shape = indices.map((index) => index.size);
  return { kind: 'semiring', id: nextId++, semiring, operands, indices, shape, dtype: operands[0].node.dtype };
}

/** The tensor whose element at `indices` is `node[axes]`. An index that `axes` lacks is broadcast. */
export function view(node: Node, axes: readonly IndexMap[], indices: readonly Index[]): Node {
  return contract([{ node, axes }], indices.map(plain));
}

/**
 * The same values in a node of their own, for when a step hands back a node that existed before it. A gradient by the
 * copy then counts only the uses of the copy. `simplify` removes it.
 */
export function copyIfOlder(node: Node, firstId: number): Node {
  if (node.id >= firstId || node.dtype === 'i32' || isStoredType(node.dtype)) return node;
  const axes = indicesFor(node.shape).map(plain);
  const { shape, dtype } = node;
  return { kind: 'contract', id: nextId++, operands: [{ node, axes }], result: axes, shape, dtype };
}

/** A tensor with one value throughout. */
export function filled(value: number, shape: readonly Size[], dtype: DType): Node {
  return view(scalar(value, dtype), [], indicesFor(shape));
}

/** A number among the arguments takes the type of the tensors beside it. */
export function map(op: Exclude<MapOp | ComplexOp, 'cast'>, ...args: readonly (Node | number)[]): Node {
  if (args.length !== arityOf(op)) {
    throw new EinloomError('argument', `${op} takes ${arityOf(op)} arguments, but was given ${args.length}.`);
  }
  const nodes = args.filter((arg) => typeof arg !== 'number');
  const shape = nodes.find((node) => node.shape.length > 0)?.shape ?? [];
  if (nodes.some((node) => node.shape.length > 0 && !sameShape(node.shape, shape))) {
    const shapes = nodes.map((node) => formatShape(node.shape)).join(' and ');
    throw new EinloomError('shape', `${op} needs arguments of one shape, but was given ${shapes}.`);
  }
  const common = commonType(nodes);
  const dtype = mapType(op, common);
  if (!dtype) throw notReal(`The argument of ${op}`, common);
  const converted = args.map((arg) => (typeof arg === 'number' ? scalar(arg, common) : cast(arg, common)));
  return { kind: 'map', id: nextId++, op, args: converted, shape, dtype };
}

/** The complex conjugate. A real value is its own, and two conjugations cancel. */
export function conjugate(node: Node): Node {
  if (!isComplex(node) || scalarValue(node) !== undefined) return node;
  return node.kind === 'map' && node.op === 'conj' ? node.args[0] : map('conj', node);
}

export function reduce(op: 'max' | 'min', source: Node, axes: readonly number[]): Node {
  checkReal(op, [source]);
  const dtype = commonType([source]);
  if (axes.length === 0) return cast(source, dtype);
  const shape = source.shape.filter((_, axis) => !axes.includes(axis));
  const ascending = [...axes].sort((a, b) => a - b);
  return { kind: 'reduce', id: nextId++, op, source: cast(source, dtype), axes: ascending, shape, dtype };
}

function checkSubscripts(subscripts: readonly Subscript[], indices: readonly Index[]): void {
  for (const { node, axes } of subscripts.filter(isLookup)) {
    checkRank(node, axes.length);
    if (node.dtype !== 'i32') {
      throw new EinloomError('dtype', `${nameOf(node)} holds positions, so it must be i32, but it is ${node.dtype}.`);
    }
  }
  const used = indicesIn(subscripts);
  const unbound = used.find((index) => !indices.includes(index));
  if (unbound) throw new EinloomError('name', `The index '${unbound.name}' of a lookup belongs to no axis.`);
}

export function gather(table: Node, subscripts: readonly Subscript[], indices: readonly Index[]): Node {
  checkRank(table, subscripts.length);
  checkSubscripts(subscripts, indices);
  const source = expanded(table);
  const shape = indices.map((index) => index.size);
  return { kind: 'gather', id: nextId++, source, subscripts, indices, shape, dtype: source.dtype };
}

export function scatter(
  source: Node,
  indices: readonly Index[],
  subscripts: readonly Subscript[],
  shape: readonly Size[],
): Node {
  checkRank(source, indices.length);
  checkSubscripts(subscripts, indices);
  const dtype = commonType([source]);
  return { kind: 'scatter', id: nextId++, source: cast(source, dtype), subscripts, indices, shape, dtype };
}

export function resultOf(scan: ScanNode, position: number): Node {
  const { outputs, updates } = scan.body;
  const isStack = position < outputs.length;
  const { shape, dtype } = (isStack ? outputs[position] : updates[position - outputs.length]).node;
  return { kind: 'result', id: nextId++, scan, position, shape: isStack ? [scan.length, ...shape] : shape, dtype };
}

/** All the results of a new scan. */
export function scanResults(body: Program, args: readonly Node[], length: Size, reverse: boolean): Node[] {
  const scan: ScanNode = { kind: 'scan', id: nextId++, body, args, length, reverse, shape: [], dtype: 'i32' };
  return [...body.outputs, ...body.updates].map((_, position) => resultOf(scan, position));
}

/** The same operation on other children, which have the shapes and types of the old ones. */
export function withChildren(node: Node, replace: (child: Node) => Node): Node {
  const operand = ({ node: child, axes }: Operand): Operand => ({ node: replace(child), axes });
  switch (node.kind) {
    case 'contract':
    case 'semiring':
      return { ...node, id: nextId++, operands: node.operands.map(operand) };
    case 'result':
      return { ...node, scan: replace(node.scan) as ScanNode, id: nextId++ };
    case 'map':
    case 'scan':
      return { ...node, id: nextId++, args: node.args.map((arg) => replace(arg)) };
    case 'reduce':
      return { ...node, id: nextId++, source: replace(node.source) };
    case 'gather':
    case 'scatter': {
      const subscripts = node.subscripts.map((subscript) => (isLookup(subscript) ? operand(subscript) : subscript));
      return { ...node, id: nextId++, source: replace(node.source), subscripts };
    }
    default:
      return node;
  }
}
