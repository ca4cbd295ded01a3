/**
 * Gives a large contraction and all its gradients one tree, so that together they cost three times the contraction.
 *
 * Count the result as one more tensor, and they are all the same closed network, each with a *hole* in another place:
 * the gradient by a tensor is the product of all the others, its *environment*. One order makes the network an unrooted
 * tree, and each edge of the tree splits it in two. The product of either side is computed once, for every contraction
 * whose hole is on the other side. For `y = (a b) c` with cotangent `g`, the gradients by `a` and `b` share `g c`.
 * Evenbly and Pfeifer, "Improving the efficiency of variational tensor network algorithms" (2014), prove the bound.
 *
 * This runs before anything renames indices, since it is by their identity that it knows a network. Small networks are
 * left to `gradient-trees.ts`: they may yet be merged with their neighbors, and the planner often beats one tree.
 */

import { contract } from '../../ir/build.js';
import { type Index, type IndexMap, indexMapKey, indicesOf, numbering, plain } from '../../ir/index-map.js';
import { MAX_MERGED_OPERANDS } from '../../ir/merge.js';
import type { ContractNode, Node, Operand } from '../../ir/node.js';
import { nodesOf, type Program, postOrder, rewrite } from '../../ir/program.js';
import type { Order } from '../../plan/network.js';
import { hoisting } from './hoist.js';
import { labelContraction } from './labels.js';
import type { Planner } from './order.js';
import { MAX_SHARING_OPERANDS } from './subnetworks.js';

/** The index maps of a tensor in a network, or of its result. */
type TensorAxes = readonly IndexMap[];

/** A direction of an edge of the tree. It carries the product of all the tensors behind it. */
interface DirectedEdge {
  /** The two edges that lead into it. An edge that leaves a tensor has none, and `leaf` says which tensor. */
  sources: readonly DirectedEdge[];
  readonly leaf?: number;
  /** The indices that tensors on both sides of the edge have. */
  readonly indices: readonly Index[];
  /** The products that it has carried, by the ids of their factors. */
  readonly products: Map<string, Operand>;
}

const tensorAxesOf = (node: ContractNode): TensorAxes[] => [...node.operands.map(({ axes }) => axes), node.result];

/** Numbers the axes of tensors, so that equal index maps over the same indices have one number. */
function axesNumbering(): (axes: TensorAxes) => number {
  const indexNumber = numbering<Index>();
  const keyNumber = numbering<string>();
  const known = new Map<TensorAxes, number>();
  return (axes) => {
    if (!known.has(axes)) known.set(axes, keyNumber(axes.map((map) => indexMapKey(map, indexNumber)).join(' ')));
    return known.get(axes) as number;
  };
}

/** For each tensor of a network, the edge that leads to it. */
function edgesInto(tensors: readonly TensorAxes[], { steps }: Order): DirectedEdge[] {
  const holders = new Map<Index, number>();
  for (const index of tensors.flatMap(indicesOf)) holders.set(index, (holders.get(index) ?? 0) + 1);
  const edge = (counts: ReadonlyMap<Index, number>, sources: DirectedEdge[], leaf?: number): DirectedEdge => {
    const indices = [...counts.keys()].filter((index) => counts.get(index) !== holders.get(index));
    return { sources, leaf, indices, products: new Map() };
  };
  // A subtree has an edge up and an edge down, and counts how many of its tensors hold each index that leaves it.
  const subtree = (counts: Map<Index, number>, sources: DirectedEdge[], leaf?: number) => {
    const up = edge(counts, sources, leaf);
    return { up, down: edge(counts, []), counts: new Map(up.indices.map((index) => [index, counts.get(index) ?? 0])) };
  };
  const leaves = tensors.map((axes, at) => subtree(new Map(indicesOf(axes).map((index) => [index, 1])), [], at));
  const subtrees = leaves.slice(0, -1);
  for (const { operands } of steps) {
    const [a, b] = operands.map((at) => subtrees[at]);
    if (!b) {
      subtrees.push(a);
      continue;
    }
    const counts = new Map(a.counts);
    for (const [index, count] of b.counts) counts.set(index, (counts.get(index) ?? 0) + count);
    const parent = subtree(counts, [a.up, b.up]);
    a.down.sources = [parent.down, b.up];
    b.down.sources = [parent.down, a.up];
    subtrees.push(parent);
  }
  const root = subtrees[subtrees.length - 1];
  root.down.sources = [leaves[leaves.length - 1].up];
  return [...leaves.slice(0, -1).map((leaf) => leaf.down), root.up];
}

/** The tree of one closed network. */
class NetworkTree {
  private readonly into: DirectedEdge[];
  /** For each number that `numberOf` gives, the leaves that have it. */
  private readonly leaves = new Map<number, number[]>();

  constructor(
    /** The contraction whose order the tree has. */
    private readonly guide: ContractNode,
    order: Order,
    private readonly numberOf: (axes: TensorAxes) => number,
  ) {
    const tensors = tensorAxesOf(guide);
    this.into = edgesInto(tensors, order);
    for (const [leaf, axes] of tensors.entries()) {
      const alike = this.leaves.get(numberOf(axes)) ?? [];
      alike.push(leaf);
      this.leaves.set(numberOf(axes), alike);
    }
  }

  /** A contraction of this network as pairwise steps. */
  steps(node: ContractNode): Node {
    const tensors = this.assign(node);
    const last = this.into[tensors.indexOf(undefined)];
    const values = new Map<DirectedEdge, Operand>();
    const factorsOf = (edge: DirectedEdge): Operand[] => edge.sources.map((source) => values.get(source) as Operand);
    for (const edge of postOrder(last.sources, ({ sources }) => sources)) {
      values.set(edge, edge.leaf === undefined ? productAlong(edge, factorsOf(edge)) : (tensors[edge.leaf] as Operand));
    }
    return contract(factorsOf(last), node.result, node.shape);
  }

  /** The operand at each leaf. Among leaves with equal index maps, an operand takes the one that it has in the guide. */
  private assign(node: ContractNode): (Operand | undefined)[] {
    const tensors: (Operand | undefined)[] = this.into.map(() => undefined);
    const moved = node.operands.filter((operand, at) => {
      const own = this.guide.operands[at];
      const isInPlace = own.node === operand.node && this.numberOf(own.axes) === this.numberOf(operand.axes);
      if (isInPlace) tensors[at] = operand;
      return !isInPlace;
    });
    for (const operand of moved) {
      const alike = this.leaves.get(this.numberOf(operand.axes)) as number[];
      tensors[alike.findLast((leaf) => !tensors[leaf]) as number] = operand;
    }
    return tensors;
  }
}

function productAlong(edge: DirectedEdge, factors: readonly Operand[]): Operand {
  if (factors.length === 1) return factors[0];
  const key = factors.map(({ node }) => node.id).join();
  if (!edge.products.has(key)) {
    const axes = edge.indices.map(plain);
    edge.products.set(key, { node: contract(factors, axes), axes });
  }
  return edge.products.get(key) as Operand;
}

/** Groups of two or more large contractions that are the same closed network. */
function sameNetworksOf(nodes: readonly Node[], numberOf: (axes: TensorAxes) => number): ContractNode[][] {
  const groups = new Map<string, ContractNode[]>();
  for (const node of nodes) {
    if (node.kind !== 'contract' || node.operands.length <= MAX_MERGED_OPERANDS) continue;
    const key = Int32Array.from(tensorAxesOf(node), numberOf).sort().join();
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key)?.push(node);
  }
  return [...groups.values()].filter((group) => group.length > 1);
}

export function shareEnvironments(source: Program, planner: Planner): Program {
  const nodes = nodesOf(source);
  const numberOf = axesNumbering();
  const groups = sameNetworksOf(nodes, numberOf);
  if (groups.length === 0) return source;
  const { known } = hoisting(nodes);
  const treeOf = new Map<Node, (rewritten: ContractNode) => NetworkTree>();
  for (const group of groups) {
    const [guide] = group;
    const { network, windows } = labelContraction(guide);
    // The tree has an axis for each index, where the planner can keep a window as one.
    if (windows.size > 0 && guide.operands.length <= MAX_SHARING_OPERANDS) continue;
    const order = planner({ ...network, constant: guide.operands.map(({ node }) => known.has(node)), computed: [] });
    let tree: NetworkTree | undefined;
    const treeFor = (first: ContractNode): NetworkTree => {
      tree ??= new NetworkTree(first, order, numberOf);
      return tree;
    };
    for (const node of group) treeOf.set(node, treeFor);
  }
  return rewrite(source, (node, original) => {
    const treeFor = treeOf.get(original);
    return treeFor && node.kind === 'contract' ? treeFor(node).steps(node) : node;
  });
}
