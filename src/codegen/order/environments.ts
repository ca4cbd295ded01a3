/**
 * Gives a large contraction and all its gradients one tree, so that together they cost three times the contraction.
 *
 * Count the result as one more tensor, and they are all the same closed network, each with a *hole* in another place:
 * the gradient by a tensor is the product of all the others, its *environment*. One order makes the network an unrooted
 * tree, and each edge of the tree splits it in two. The product of either side is computed once, for every contraction
 * whose hole is on the other side. For `y = (a b) c` with cotangent `g`, the gradients by `a` and `b` share `g c`.
 *
 * This runs before anything renames indices, since it is by their identity that it knows a network. Small networks are
 * left to `relatives.ts`: they may yet be merged with their neighbours, and the planner often beats one tree for them.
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
type Place = readonly IndexMap[];

/** A direction of an edge of the tree. It carries the product of all the tensors behind it. */
interface Edge {
  /** The two edges that lead into it. An edge that leaves a tensor has none, and `leaf` says which tensor. */
  sources: readonly Edge[];
  readonly leaf?: number;
  /** Those that both sides have. */
  readonly indices: readonly Index[];
  /** The products that it has carried, by the ids of their factors. */
  readonly products: Map<string, Operand>;
}

const placesOf = (node: ContractNode): Place[] => [...node.operands.map(({ axes }) => axes), node.result];

/** Numbers places, so that equal index maps over the same indices have one number. */
function placeNumbering(): (place: Place) => number {
  const indexNumber = numbering<Index>();
  const keyNumber = numbering<string>();
  const known = new Map<Place, number>();
  return (place) => {
    if (!known.has(place)) known.set(place, keyNumber(place.map((axis) => indexMapKey(axis, indexNumber)).join(' ')));
    return known.get(place) as number;
  };
}

/** For each place of a network, the edge that leads to it. */
function edgesInto(places: readonly Place[], { steps }: Order): Edge[] {
  const holders = new Map<Index, number>();
  for (const index of places.flatMap(indicesOf)) holders.set(index, (holders.get(index) ?? 0) + 1);
  const edge = (counts: ReadonlyMap<Index, number>, sources: Edge[], leaf?: number): Edge => {
    const indices = [...counts.keys()].filter((index) => counts.get(index) !== holders.get(index));
    return { sources, leaf, indices, products: new Map() };
  };
  // A subtree has an edge up and an edge down, and counts how many of its tensors hold each index that leaves it.
  const subtree = (counts: Map<Index, number>, sources: Edge[], leaf?: number) => {
    const up = edge(counts, sources, leaf);
    return { up, down: edge(counts, []), counts: new Map(up.indices.map((index) => [index, counts.get(index) ?? 0])) };
  };
  const leaves = places.map((place, at) => subtree(new Map(indicesOf(place).map((index) => [index, 1])), [], at));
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
class Tree {
  private readonly into: Edge[];
  /** For each number of a place, the leaves that have it. */
  private readonly leaves = new Map<number, number[]>();

  constructor(
    private readonly guide: ContractNode,
    order: Order,
    private readonly numberOf: (place: Place) => number,
  ) {
    const places = placesOf(guide);
    this.into = edgesInto(places, order);
    for (const [leaf, place] of places.entries()) {
      const twins = this.leaves.get(numberOf(place)) ?? [];
      twins.push(leaf);
      this.leaves.set(numberOf(place), twins);
    }
  }

  /** A contraction of this network as pairwise steps. */
  steps(node: ContractNode): Node {
    const tensors = this.assign(node);
    const last = this.into[tensors.indexOf(undefined)];
    const values = new Map<Edge, Operand>();
    const factorsOf = (edge: Edge): Operand[] => edge.sources.map((source) => values.get(source) as Operand);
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
      const twins = this.leaves.get(this.numberOf(operand.axes)) as number[];
      tensors[twins.findLast((leaf) => !tensors[leaf]) as number] = operand;
    }
    return tensors;
  }
}

function productAlong(edge: Edge, factors: readonly Operand[]): Operand {
  if (factors.length === 1) return factors[0];
  const key = factors.map(({ node }) => node.id).join();
  if (!edge.products.has(key)) {
    const axes = edge.indices.map(plain);
    edge.products.set(key, { node: contract(factors, axes), axes });
  }
  return edge.products.get(key) as Operand;
}

/** The contractions that are one closed network, for each network that several are. */
function familiesOf(nodes: readonly Node[], numberOf: (place: Place) => number): ContractNode[][] {
  const families = new Map<string, ContractNode[]>();
  for (const node of nodes) {
    if (node.kind !== 'contract' || node.operands.length <= MAX_MERGED_OPERANDS) continue;
    const key = Int32Array.from(placesOf(node), numberOf).sort().join();
    if (!families.has(key)) families.set(key, []);
    families.get(key)?.push(node);
  }
  return [...families.values()].filter((family) => family.length > 1);
}

export function shareEnvironments(source: Program, planner: Planner): Program {
  const nodes = nodesOf(source);
  const numberOf = placeNumbering();
  const families = familiesOf(nodes, numberOf);
  if (families.length === 0) return source;
  const { known } = hoisting(nodes);
  const treeOf = new Map<Node, (rewritten: ContractNode) => Tree>();
  for (const family of families) {
    const [guide] = family;
    const { network, windows } = labelContraction(guide);
    // The tree has an axis for each index, where the planner can keep a window as one.
    if (windows.size > 0 && guide.operands.length <= MAX_SHARING_OPERANDS) continue;
    const order = planner({ ...network, constant: guide.operands.map(({ node }) => known.has(node)), computed: [] });
    let tree: Tree | undefined;
    const treeFor = (first: ContractNode): Tree => {
      tree ??= new Tree(first, order, numberOf);
      return tree;
    };
    for (const node of family) treeOf.set(node, treeFor);
  }
  return rewrite(source, (node, original) => {
    const treeFor = treeOf.get(original);
    return treeFor && node.kind === 'contract' ? treeFor(node).steps(node) : node;
  });
}
