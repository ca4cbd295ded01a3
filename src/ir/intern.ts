/**
 * Common subexpression elimination by hash-consing. Each node gets a text key, from its kind and the numbers of its
 * children, and nodes with one key become one node. So `a[i, j] * b[j]` and `b[q] * a[p, q]` are computed once.
 */

import { type Index, type IndexMap, indexMapKey, numbering } from './index-map.js';
import { isLookup, type Node, type Operand, type Program, type Subscript } from './node.js';
import { formatShape, hinted } from './size.js';

/** Constants longer than this are told apart by identity, not by content. */
const MAX_COMPARED_LENGTH = 1 << 14;

/** Writes index maps so that the result does not depend on which `Index` objects stand in them. */
export class IndexMapWriter {
  readonly indices: Index[] = [];
  private readonly numbers = new Map<Index, number>();

  number = (index: Index): number => {
    if (!this.numbers.has(index)) this.numbers.set(index, this.indices.push(index) - 1);
    return this.numbers.get(index) as number;
  };

  indexMap = (indexMap: IndexMap): string => {
    const terms = [...indexMap.terms].sort((a, b) => hinted(b.coefficient) - hinted(a.coefficient));
    return indexMapKey({ ...indexMap, terms }, this.number);
  };

  axes(axes: readonly IndexMap[]): string {
    return axes.map(this.indexMap).join(' ');
  }

  sizes(): string {
    return formatShape(this.indices.map((index) => index.size));
  }
}

/** Finds common subexpressions: equal nodes are replaced by the first of them. Children must be interned first. */
export class Interner {
  /** Numbers nodes by first sight, which unlike their ids does not depend on what else the process has built. */
  readonly numberOf = numbering<Node>();
  private readonly numberOfBody = numbering<Program>();
  private readonly nodes = new Map<string, Node>();

  intern(node: Node): Node {
    const key = `${node.kind} ${node.dtype}${formatShape(node.shape)} ${this.describe(node)}`;
    const first = this.nodes.get(key) ?? node;
    this.nodes.set(key, first);
    this.numberOf(first);
    return first;
  }

  /** A product does not depend on the order of its factors. */
  sorted<T extends Operand>(operands: readonly T[]): T[] {
    return [...operands].sort((a, b) => this.numberOf(a.node) - this.numberOf(b.node));
  }

  describeProduct(operands: readonly Operand[], writer: IndexMapWriter): string {
    return operands.map(({ node, axes }) => `${this.numberOf(node)}[${writer.axes(axes)}]`).join();
  }

  private describe(node: Node): string {
    const writer = new IndexMapWriter();
    const subscript = (at: Subscript): string =>
      isLookup(at) ? this.describeProduct([at], writer) : writer.indexMap(at);
    switch (node.kind) {
      case 'input':
        return node.name;
      case 'constant':
        // Bits, since 0 and -0 print alike.
        return node.data.length > MAX_COMPARED_LENGTH ? `#${node.id}` : new Int32Array(node.data.buffer).join();
      case 'range':
        return '';
      case 'contract':
        return `${writer.axes(node.result)}=${this.describeProduct(this.sorted(node.operands), writer)}${writer.sizes()}`;
      case 'semiring':
        return `${node.semiring} ${node.indices.map(writer.number)}=${this.describeProduct(node.operands, writer)}${writer.sizes()}`;
      case 'scan':
        // Bodies are told apart by identity.
        return `${this.numberOfBody(node.body)} ${node.args.map(this.numberOf)}`;
      case 'result':
        return `${this.numberOf(node.scan)} ${node.position}`;
      case 'map':
        return `${node.op} ${node.args.map(this.numberOf)}`;
      case 'reduce':
        return `${node.op} ${this.numberOf(node.source)} ${node.axes}`;
      case 'gather':
      case 'scatter':
        return `${this.numberOf(node.source)} ${node.indices.map(writer.number)} ${node.subscripts.map(subscript)}`;
    }
  }
}
