/**
 * The gradients of a contraction are its own network with the hole in another place. One tree, rooted at each hole in
 * turn, gives them all for twice the cost of the contraction. Planned one by one, they would break ties differently
 * and share little.
 */
import type { ContractNode, Node } from '../../ir/node.js';
import type { Network, Order } from '../../plan/network.js';
import { orderFromPath } from '../../plan/path.js';
import { MAX_SHARING_OPERANDS } from './subnetworks.js';

/** The cotangent may have been merged in as a few factors, or be ones and left out. */
const MAX_EXTRA = 3;
/** How many earlier users of an operand are tried. */
const MAX_TRIED = 8;

export interface Relation {
  readonly guide: ContractNode;
  /** Where each of the guide's operands is in the relative. The hole is at -1. */
  readonly positions: readonly number[];
}

function relate(guide: ContractNode, node: ContractNode): Relation | undefined {
  const free = node.operands.map((operand): Node | undefined => operand.node);
  const take = (at: number): number => {
    if (at >= 0) free[at] = undefined;
    return at;
  };
  const inPlace = guide.operands.map((operand, at) => take(free[at] === operand.node ? at : -1));
  const positions = inPlace.map((at, k) => (at >= 0 ? at : take(free.indexOf(guide.operands[k].node))));
  const isClose = positions.filter((at) => at < 0).length === 1 && free.filter(Boolean).length <= MAX_EXTRA;
  return isClose ? { guide, positions } : undefined;
}

/** Of nodes in post-order, the contractions that should follow the tree of an earlier one. */
export function findRelatives(nodes: readonly Node[]): Map<Node, Relation> {
  const guides = new Map<Node, ContractNode[]>();
  const families = new Map<Node, [Node, Relation][]>();
  for (const node of nodes) {
    if (node.kind !== 'contract' || node.operands.length < 3 || node.operands.length > MAX_SHARING_OPERANDS) continue;
    const near = new Set(node.operands.flatMap((operand) => guides.get(operand.node)?.slice(-MAX_TRIED) ?? []));
    const [relation] = [...near].flatMap((guide) => relate(guide, node) ?? []);
    if (relation) families.get(relation.guide)?.push([node, relation]);
    else {
      families.set(node, []);
      for (const operand of node.operands)
        guides.set(operand.node, [...(guides.get(operand.node) ?? []).slice(-MAX_TRIED), node]);
    }
  }
  // A lone relative has nothing to share but what the planner is told of anyway.
  return new Map([...families.values()].flatMap((family) => (family.length > 1 ? family : [])));
}

/** The guide's tree, with the relative's other operands at its old root and a new root at the hole. */
export function rerooted({ positions }: Relation, { steps }: Order, network: Network): Order {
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
