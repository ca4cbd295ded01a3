/**
 * Makes a program for one example into one for many, which computes the same for each of them apart, as JAX's `vmap` does.
 * Every node that depends on an example gets one more axis, in front. The others, such as weights, stay shared.
 *
 *     y[o] = x[i] * w[i, o]    becomes    y[n, o] = x[n, i] * w[i, o]
 */

import type { DType } from '../base/dtype.js';
import { cast, contract, gather, input, map, reduce, scatter, view } from './build.js';
import { group, type Index, indicesFor, plain } from './index-map.js';
import { childrenOf, type InputNode, isLookup, type Node, type Operand, type Subscript } from './node.js';
import { nodesOf, type Program } from './program.js';
import { type Size, times } from './size.js';

class Batcher {
  /** For each node that depends on the examples: the same with one more axis, in front. */
  readonly batched = new Map<Node, Node>();
  private readonly example: Index;

  constructor(private readonly size: Size) {
    this.example = { name: 'n', size };
  }

  /** A node's value for every example, stretched to `shape` if it is a scalar. */
  spread(node: Node, shape = node.shape): Node {
    const indices = indicesFor(shape);
    const read = this.operand({ node, axes: indices.slice(0, node.shape.length).map(plain) });
    return view(read.node, read.axes, [this.example, ...indices]);
  }

  /** The examples one after another along the node's own first axis. */
  joined(node: Node): Node {
    const indices = indicesFor(node.shape);
    const read = this.operand({ node, axes: indices.map(plain) });
    const shape = [times(this.size, node.shape[0] ?? 1), ...node.shape.slice(1)];
    return contract([read], this.joinedAxes(indices), shape);
  }

  /** Has all readers of a node go through `whole`, in which the examples are joined. */
  readFrom(node: Node, whole: Node): void {
    const indices = indicesFor(node.shape);
    this.batched.set(node, view(whole, this.joinedAxes(indices), [this.example, ...indices]));
  }

  build(node: Node): Node {
    const first = plain(this.example);
    const shape = [this.size, ...node.shape];
    switch (node.kind) {
      case 'contract':
        return contract(node.operands.map(this.operand), [first, ...node.result], shape);
      case 'map': {
        const isShared = (arg: Node): boolean => arg.shape.length === 0 && !this.batched.has(arg);
        const args = node.args.map((arg) => (isShared(arg) ? arg : this.spread(arg, node.shape)));
        return node.op === 'cast' ? cast(args[0], node.dtype as DType) : map(node.op, ...args);
      }
      case 'reduce':
        return reduce(
          node.op,
          this.spread(node.source),
          node.axes.map((axis) => axis + 1),
        );
      case 'gather':
      case 'scatter': {
        const own = node.subscripts.map(this.subscript);
        const indices = [this.example, ...node.indices];
        if (node.kind === 'scatter') return scatter(this.spread(node.source), indices, [first, ...own], shape);
        const table = this.batched.get(node.source);
        return gather(table ?? node.source, table ? [first, ...own] : own, indices);
      }
      default:
        return node;
    }
  }

  private joinedAxes(indices: readonly Index[]) {
    return [group([this.example, ...indices.slice(0, 1)]), ...indices.slice(1).map(plain)];
  }

  private readonly operand = ({ node, axes }: Operand): Operand => {
    const batched = this.batched.get(node);
    return batched ? { node: batched, axes: [plain(this.example), ...axes] } : { node, axes };
  };

  private readonly subscript = (at: Subscript): Subscript => (isLookup(at) ? this.operand(at) : at);
}

/**
 * The program for `size` examples at once. They follow each other along the first axis of each of `inputs`, and of
 * each output that depends on those. Whatever reads an output's node reads that output, so it can still be replaced.
 */
export function overBatch(program: Program, inputs: readonly InputNode[], size: Size): Program {
  const batcher = new Batcher(size);
  const joined = new Map<Node, Node>();
  for (const node of inputs) {
    const whole = input(node.name, node.shape.with(0, times(size, node.shape[0])), node.dtype);
    joined.set(node, whole);
    batcher.readFrom(node, whole);
  }
  const ends = new Set(program.outputs.map(({ node }) => node));
  for (const node of nodesOf(program)) {
    if (!childrenOf(node).some((child) => batcher.batched.has(child))) continue;
    batcher.batched.set(node, Object.assign(batcher.build(node), { label: node.label }));
    if (!ends.has(node)) continue;
    joined.set(node, batcher.joined(node));
    batcher.readFrom(node, joined.get(node) as Node);
  }
  return {
    inputs: program.inputs.map((node) => (joined.get(node) ?? node) as InputNode),
    outputs: program.outputs.map(({ name, node }) => ({ name, node: joined.get(node) ?? node })),
    updates: program.updates,
  };
}
