/**
 * Makes a program for one example into one for many, which computes the same for each of them apart, as JAX's `vmap` does.
 * Every node that depends on an example gets one more axis, in front. The others, such as weights, stay shared.
 *
 *     y[o] = x[i] * w[i, o]    becomes    y[n, o] = x[n, i] * w[i, o]
 */

import type { DType } from '../base/dtype.js';
import { cast, contract, gather, input, map, reduce, scatter, semiringProduct, view, withChildren } from './build.js';
import { group, type Index, indicesFor, plain } from './index-map.js';
import { carryLike, endsOf, type Loop, openLoop, scan, sliceOf } from './loop.js';
import { childrenOf, type InputNode, isLookup, type Node, type Operand, type Subscript } from './node.js';
import { nodesOf, type Program, postOrder } from './program.js';
import { type Size, times } from './size.js';

function withFirstAxesSwapped(node: Node): Node {
  const [first, second, ...rest] = indicesFor(node.shape);
  return view(node, [first, second, ...rest].map(plain), [second, first, ...rest]);
}

export class Batcher {
  /** For each node that depends on the examples: the same with one more axis, in front. */
  readonly batched = new Map<Node, Node>();
  private readonly example: Index;
  /** The nodes that were batched from their children, and not given. */
  private readonly built = new Set<Node>();
  /** For each scan that depends on the examples, its batched results. */
  private readonly loops = new Map<Node, readonly Node[]>();

  constructor(
    private readonly size: Size,
    name = 'n',
  ) {
    this.example = { name, size };
  }

  /** Batches all that lies between the nodes that are batched already and these. */
  extendTo(roots: readonly Node[]): void {
    const { batched } = this;
    for (const node of postOrder(roots, (parent) => (batched.has(parent) ? [] : childrenOf(parent)))) {
      if (batched.has(node) || !childrenOf(node).some((child) => batched.has(child))) continue;
      batched.set(node, this.build(node));
      this.built.add(node);
    }
  }

  /** The sum of a node over the examples. A product is summed as it is formed, and never held for each example. */
  total(node: Node): Node {
    const varying = this.built.has(node) ? childrenOf(node).filter((child) => this.batched.has(child)) : [];
    const isSum =
      node.kind === 'map' &&
      node.op === 'add' &&
      varying.length === 2 &&
      varying.every(({ shape }) => shape.length === node.shape.length);
    if (isSum || (node.kind === 'contract' && varying.length === 1)) {
      return withChildren(node, (child) => (varying.includes(child) ? this.total(child) : child));
    }
    if (node.kind === 'contract' && varying.length > 1)
      return contract(node.operands.map(this.operand), node.result, node.shape);
    if (node.kind === 'scatter' && varying.length > 0) {
      return scatter(
        this.spread(node.source),
        [this.example, ...node.indices],
        node.subscripts.map(this.subscript),
        node.shape,
      );
    }
    const axes = indicesFor(node.shape).map(plain);
    return contract([{ node: this.spread(node), axes: [plain(this.example), ...axes] }], axes);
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
      case 'semiring':
        return semiringProduct(node.semiring, node.operands.map(this.operand), [this.example, ...node.indices]);
      case 'scan':
        this.loops.set(node, this.batchedLoop(openLoop(node)));
        return node;
      case 'result':
        return (this.loops.get(node.scan) as Node[])[node.position];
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

  /** The results of one loop for all the examples. Every carry is batched. */
  private batchedLoop(loop: Loop): Node[] {
    const starts = loop.carries.map(({ current, initial }) => {
      const spread = this.spread(initial);
      const batched = carryLike(current.name, spread);
      this.batched.set(current, batched);
      return { current: batched, initial: spread };
    });
    const slices = loop.slices.map((slice) => {
      const sequences = this.batched.get(slice.sequence);
      if (!sequences) return slice;
      const batched = sliceOf(slice.current.name, withFirstAxesSwapped(sequences));
      this.batched.set(slice.current, batched.current);
      return batched;
    });
    this.extendTo(endsOf(loop));
    const carries = starts.map((start, at) => ({ ...start, next: this.spread(loop.carries[at].next) }));
    const outputs = loop.outputs.map((output) => this.spread(output));
    const { stacks, finals } = scan({ ...loop, carries, slices, outputs });
    return [...stacks.map(withFirstAxesSwapped), ...finals];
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
