/** Writes one node as the assignment that parses to exactly that node. */

import { type ElementType, realTypeOf } from '../../base/dtype.js';
import { type Index, indicesFor, plain, plainIndex } from '../index-map.js';
import {
  type ConstantNode,
  type InputNode,
  indicesIn,
  isLookup,
  type MapNode,
  type Node,
  type Operand,
  type ResultNode,
  type ScanNode,
  type Subscript,
  scalarValue,
} from '../node.js';
import { SEMIRINGS } from '../semiring.js';
import { whole } from './operands.js';
import { type NameOf, readText, writtenText } from './print-axes.js';
import { type DimTable, quoted, sizeText } from './print-names.js';

type Computed = Exclude<Node, InputNode | ConstantNode | ScanNode | ResultNode>;

export const isComputed = (node: Node): node is Computed =>
  !['input', 'constant', 'scan', 'result'].includes(node.kind);

/** `mul` is not here, because `*` makes a contraction. */
const INFIX: Partial<Record<MapNode['op'], string>> = {
  add: '+',
  sub: '-',
  div: '/',
  less: '<',
  lessEqual: '<=',
  equal: '==',
  notEqual: '!=',
};

/** Every decimal of 6 digits survives being an f32, and 9 digits tell all f32 values apart. */
const F32_DIGITS = { least: 6, most: 9 };

/** Few digits, but enough to read back as the same value of this type. */
export function numberText(value: number, dtype: ElementType): string {
  if (Number.isNaN(value)) return 'nan';
  if (value < 0 || Object.is(value, -0)) return `-${numberText(-value, dtype)}`;
  if (value === Infinity) return 'inf';
  for (let digits = F32_DIGITS.least; realTypeOf(dtype) === 'f32' && digits <= F32_DIGITS.most; digits++) {
    const short = Number(value.toPrecision(digits));
    if (Math.fround(short) === value) return String(short);
  }
  return String(value);
}

export class NodePrinter {
  /** What the axes of each tensor were called where it was defined, for elementwise work on it to reuse. */
  private readonly axisNames = new Map<Node, (string | undefined)[]>();
  /** The indices of the statement being written. */
  private indexNames = new Map<Index, string>();
  private taken = new Set<string>();

  /** A scalar constant without a name is written in place. */
  constructor(
    private readonly names: ReadonlyMap<Node, string>,
    private readonly dims: DimTable,
    private readonly scalarNames: ReadonlySet<string>,
  ) {}

  /** `name[...] = value` */
  assignment(node: Computed): string {
    this.indexNames = new Map();
    this.taken = new Set();
    switch (node.kind) {
      case 'contract':
        return `${this.target(node, node.result)} = ${this.operands(node.operands).join(' * ') || `${node.dtype}(1)`}`;
      case 'semiring': {
        const { word, product } = SEMIRINGS[node.semiring];
        const target = this.target(node, node.indices.map(plain));
        const body = this.operands(node.operands).join(product === 'add' ? ' + ' : ' * ');
        const bound = indicesIn(node.operands).filter((index) => !node.indices.includes(index));
        return `${target} = ${word}[${bound.map(this.nameOf).join(', ')}](${body})`;
      }
      case 'gather':
        return `${this.target(node, node.indices.map(plain))} = ${this.read(node.source, node.subscripts)}`;
      case 'scatter':
        return `${this.target(node, node.subscripts)} = ${this.read(node.source, node.indices.map(plain))}`;
      case 'range': {
        const [index] = indicesFor(node.shape);
        return `${this.target(node, [plain(index)])} = ${node.dtype}(${this.nameOf(index)})`;
      }
      case 'map': {
        const indices = this.indicesLike(node.args.find((arg) => arg.shape.length > 0) ?? node);
        return `${this.target(node, indices.map(plain))} = ${this.map(node, indices)}`;
      }
      case 'reduce': {
        const indices = this.indicesLike(node.source);
        const target = this.target(node, indices.filter((_, axis) => !node.axes.includes(axis)).map(plain));
        const bound = node.axes.map((axis) => this.nameOf(indices[axis])).join(', ');
        return `${target} = ${node.op}[${bound}](${this.read(node.source, indices.map(plain))})`;
      }
    }
  }

  /** A scalar's name is avoided, since an index of that name could not be used as a value. */
  private readonly nameOf: NameOf = (index) => {
    const isTaken = (name: string): boolean => this.taken.has(name) || this.scalarNames.has(name);
    const name = this.indexNames.get(index) ?? this.dims.nameFor(index, isTaken);
    this.indexNames.set(index, name);
    this.taken.add(name);
    return quoted(name);
  };

  private indicesLike(node: Node): Index[] {
    const names = this.axisNames.get(node);
    return indicesFor(node.shape).map(({ name, size }, axis) => ({ name: names?.[axis] ?? name, size }));
  }

  private target(node: Node, subscripts: readonly Subscript[]): string {
    const axes = subscripts.map((subscript, at) =>
      isLookup(subscript)
        ? `${this.read(subscript.node, subscript.axes)} : ${sizeText(node.shape[at])}`
        : writtenText(subscript, node.shape[at], this.nameOf),
    );
    const indices = subscripts.map((subscript) => (isLookup(subscript) ? undefined : plainIndex(subscript)));
    this.axisNames.set(
      node,
      indices.map((index) => index && this.indexNames.get(index)),
    );
    return `${quoted(this.names.get(node) as string)}[${axes.join(', ')}]`;
  }

  private read(node: Node, subscripts: readonly Subscript[]): string {
    const axes = subscripts.map((subscript, at) =>
      isLookup(subscript)
        ? this.read(subscript.node, subscript.axes)
        : readText(subscript, node.shape[at], this.nameOf),
    );
    return `${quoted(this.names.get(node) as string)}[${axes.join(', ')}]`;
  }

  /** A number needs its type written unless a tensor beside it has that type. */
  private operands(operands: readonly Operand[], alwaysTyped = false): string[] {
    const typed = alwaysTyped || !operands.some(({ node }) => this.names.has(node));
    return operands.map(({ node, axes }) => {
      if (this.names.has(node)) return this.read(node, axes);
      const number = numberText(scalarValue(node) as number, node.dtype);
      return typed ? `${node.dtype}(${number})` : number;
    });
  }

  private map({ op, args, dtype }: MapNode, indices: readonly Index[]): string {
    // A bare whole exponent would be read back as multiplications.
    const alwaysTyped = op === 'pow' && Number.isInteger(scalarValue(args[1]));
    const texts = this.operands(
      args.map((arg) => whole(arg, arg.shape.length > 0 ? indices : [])),
      alwaysTyped,
    );
    if (op === 'neg') return `-${texts[0]}`;
    return INFIX[op] ? texts.join(` ${INFIX[op]} `) : `${op === 'cast' ? dtype : op}(${texts.join(', ')})`;
  }
}
