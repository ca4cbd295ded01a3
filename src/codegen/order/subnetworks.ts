/**
 * Remembers which *subnetworks*, or products of some operands of a contraction, have been computed. A gradient has most
 * of its operands in common with the forward pass and with the other gradients. After `y = (a b) c`, the planner of
 * `dc = g a b` is told that `a b` is free. So it rediscovers backpropagation, or beats it.
 */
import { type Index, indicesOf } from '../../ir/index-map.js';
import { IndexMapWriter, type Interner } from '../../ir/intern.js';
import type { ContractNode, Node } from '../../ir/node.js';

/** Larger networks are planned on their own: describing each of their subtrees would take quadratic time. */
export const MAX_SHARING_OPERANDS = 48;
/** Bounds the search when one tensor occurs many times in a network. */
const MAX_MATCHES = 32;

export interface Subnetwork {
  /** Equal for equal products, in whichever network they occur. */
  readonly key: string;
  /** Numbers the indices as the key does. */
  readonly writer: IndexMapWriter;
}

export class Subnetworks {
  private readonly keys = new Set<string>();
  /** The operands of each remembered product, filed under the one with the fewest: a shared weight is in many. */
  private readonly byNode = new Map<Node, Node[][]>();

  constructor(private readonly interner: Interner) {}

  tracks(node: ContractNode): boolean {
    return node.operands.length <= MAX_SHARING_OPERANDS;
  }

  /** `members` are positions among the node's operands. */
  describe(node: ContractNode, members: readonly number[]): Subnetwork {
    const writer = new IndexMapWriter();
    const inside = this.interner.sorted([...members].sort((a, b) => a - b).map((at) => node.operands[at]));
    const product = this.interner.describeProduct(inside, writer);
    const outside = node.operands.flatMap((operand, at) => (members.includes(at) ? [] : operand.axes));
    const needed = new Set<Index>(indicesOf([...outside, ...node.result]));
    const kept = writer.indices.map((index) => Number(needed.has(index))).join('');
    return { key: `${product}${writer.sizes()}${kept}`, writer };
  }

  remember(node: ContractNode, members: readonly number[], { key }: Subnetwork): void {
    if (this.keys.has(key)) return;
    this.keys.add(key);
    const nodes = members.map((at) => node.operands[at].node);
    const rarest = nodes.reduce((a, b) => (this.filedUnder(b).length < this.filedUnder(a).length ? b : a));
    this.byNode.set(rarest, [...this.filedUnder(rarest), nodes]);
  }

  /** The sets of the node's operands whose product has been computed. */
  find(node: ContractNode): number[][] {
    const present = node.operands.map((operand) => operand.node);
    const found = new Map<string, number[]>();
    for (const nodes of [...new Set(present)].flatMap((one) => this.filedUnder(one))) {
      for (const members of placements(nodes, present)) {
        if (members.length > 1 && this.keys.has(this.describe(node, members).key)) found.set(members.join(), members);
      }
    }
    return [...found.values()];
  }

  private filedUnder(node: Node): Node[][] {
    return this.byNode.get(node) ?? [];
  }
}

/** The ways of finding each wanted node at a position of its own. */
function placements(wanted: readonly Node[], present: readonly Node[]): number[][] {
  let partial: number[][] = [[]];
  for (const node of wanted) {
    const positions = present.flatMap((other, at) => (other === node ? [at] : []));
    const after = (taken: number[]): number[] =>
      positions.filter((at) => taken.every((k) => present[k] !== node || k < at));
    partial = partial.flatMap((taken) => after(taken).map((at) => [...taken, at])).slice(0, MAX_MATCHES);
  }
  return partial.map((members) => members.sort((a, b) => a - b));
}
