/**
 * Lets the gradients of a small contraction follow its tree. The gradient by one operand is the same network with the
 * cotangent added and that operand left out, at the *hole*. The tree of the forward contraction, the *guide*, can be
 * rooted at each hole in turn, which gives all the gradients for twice its own cost:
 *
 *     y = (a b) c;  da = (g c) b;  db = (g c) a;  dc = g (a b)
 *
 * Planned one by one, they would break ties differently and share little. Unlike `environments.ts`, this recognizes a
 * gradient by its operands alone, and so works after simplifying and merging.
 */
import type { ContractNode, Node } from '../../ir/node.js';
import type { Network, Order } from '../../plan/network.js';
import { orderFromPath } from '../../plan/path.js';
import { MAX_SHARING_OPERANDS } from './subnetworks.js';

/** The cotangent may have been merged in as a few factors, or be ones and left out. */
const MAX_EXTRA_OPERANDS = 3;
/** How many earlier users of an operand are tried as guides. */
const MAX_TRIED = 8;

export interface Guidance {
  readonly guide: ContractNode;
  /** Where each of the guide's operands is in the contraction that follows it. The hole is at -1. */
  readonly positions: readonly number[];
}

function guidanceFrom(guide: ContractNode, node: ContractNode): Guidance | undefined {
  const free = node.operands.map((operand): Node | undefined => operand.node);
  const claim = (at: number): number => {
    if (at >= 0) free[at] = undefined;
    return at;
  };
  const inPlace = guide.operands.map((operand, at) => claim(free[at] === operand.node ? at : -1));
  const positions = inPlace.map((at, k) => (at >= 0 ? at : claim(free.indexOf(guide.operands[k].node))));
  const isClose = positions.filter((at) => at < 0).length === 1 && free.filter(Boolean).length <= MAX_EXTRA_OPERANDS;
  return isClose ? { guide, positions } : undefined;
}

/** Of nodes in post-order, the contractions that should follow the tree of an earlier one. */
export function findGuides(nodes: readonly Node[]): Map<Node, Guidance> {
  const guides = new Map<Node, ContractNode[]>();
  const followers = new Map<Node, [Node, Guidance][]>();
  for (const node of nodes) {
    if (node.kind !== 'contract' || node.operands.length < 3 || node.operands.length > MAX_SHARING_OPERANDS) continue;
    const near = new Set(node.operands.flatMap((operand) => guides.get(operand.node)?.slice(-MAX_TRIED) ?? []));
    const [guidance] = [...near].flatMap((guide) => guidanceFrom(guide, node) ?? []);
    if (guidance) followers.get(guidance.guide)?.push([node, guidance]);
    else {
      followers.set(node, []);
      for (const operand of node.operands)
        guides.set(operand.node, [...(guides.get(operand.node) ?? []).slice(-MAX_TRIED), node]);
    }
  }
  // A lone follower has nothing to share but what the planner is told of anyway.
  return new Map([...followers.values()].flatMap((group) => (group.length > 1 ? group : [])));
}

/** The guide's tree, with the follower's other operands at its old root and a new root at the hole. */
export function rerooted({ positions }: Guidance, { steps }: Order, network: Network): Order {
  // As in NumPy's paths, a step takes tensors out of a list and appends their product.
  const list = network.inputs.map((_, at): number => at);
  const path: number[][] = [];
  const join = (tensors: readonly number[]): number[] => {
    if (tensors.length < 2) return [...tensors];
    path.push(tensors.map((tensor) => list.indexOf(tensor)));
    for (const tensor of tensors) list.splice(list.indexOf(tensor), 1);
    list.push(network.inputs.length + path.length);
    return list.slice(-1);
  };
  const made = positions.map((at): number[] | undefined => (at < 0 ? undefined : [at]));
  // The subtrees that hang off the way from the root down to the hole.
  const siblings: number[][] = [];
  for (const { operands } of steps) {
    const parts = operands.flatMap((at) => made[at] ?? []);
    const hasHole = operands.some((at) => !made[at]);
    if (hasHole) siblings.unshift(parts);
    made.push(hasHole ? undefined : join(parts));
  }
  let above = join([...network.inputs.keys()].filter((at) => !positions.includes(at)));
  for (const sibling of siblings) above = join(above.concat(sibling));
  return orderFromPath(network, path);
}
