/**
 * Merges nested products where that pays, so that the planner orders the whole network and not the user's brackets:
 * `(a b) v` becomes `a (b v)`. Merging can also cost: a product that eight slices read would be computed eight times.
 * And it changes which intermediates exist, and so what overflows. So the brackets stay unless merging saves work.
 *
 * A *region* is a set of contractions that share operands or mergeable products, such as a layer and its gradients.
 * Each region is ordered as it stands and merged, and the multiply-adds are counted, shared steps included.
 */

import { input, withChildren } from '../../ir/build.js';
import { indicesOf, volume } from '../../ir/index-map.js';
import { mergeableProducts, mergeContractions } from '../../ir/merge.js';
import { type ContractNode, childrenOf, elementsOf, indicesIn, isScaling, isView, type Node } from '../../ir/node.js';
import { nodesOf, type Program, usersOf } from '../../ir/program.js';
import { hinted } from '../../ir/size.js';
import { BIND_TIME_SHARE } from '../../plan/cost.js';
import { hoisting } from './hoist.js';
import { orderProgram, type Planner } from './order.js';

/** A merged region may keep at most this share of the multiply-adds. */
const MAX_WORK = 0.9;
/** Its largest tensor may be this many times the largest before, or else have no more than SMALL_TENSOR elements. */
const MAX_GROWTH = 2;
const SMALL_TENSOR = 1 << 16;
/** A constant factor further from 1 than this is taken to be there to keep a product in range. */
const MAX_PLAIN_SCALE = 2 ** 16;

interface RegionCost {
  readonly multiplyAdds: number;
  /** The elements of the largest tensor. */
  readonly largest: number;
}

function isExtreme(value: number): boolean {
  const magnitude = Math.abs(value);
  return magnitude !== 0 && !(magnitude <= MAX_PLAIN_SCALE && magnitude >= 1 / MAX_PLAIN_SCALE);
}

/** The nodes that, as a factor, may be what keeps a product in range: those that follow from inputs or extreme scalars. */
function rangeKeepers(nodes: readonly Node[]): Set<Node> {
  const found = new Set<Node>();
  for (const node of nodes) {
    const isInput = node.kind === 'input' && node.role === 'input';
    const isExtremeScalar = node.kind === 'constant' && elementsOf(node) === 1 && node.data.some(isExtreme);
    if (isInput || isExtremeScalar || childrenOf(node).some((child) => found.has(child))) found.add(node);
  }
  return found;
}

/**
 * The products that may be merged. A scaling stays where the user put it, unless it is a plain weight between two
 * products, as in `x (alpha (a b))`, where it would keep them apart.
 */
function candidatesOf(program: Program, users: ReadonlyMap<Node, readonly Node[]>): Set<Node> {
  const products: ReadonlySet<Node> = mergeableProducts(program);
  const keepers = rangeKeepers([...users.keys()]);
  const isMovable = (scaling: ContractNode): boolean => {
    const count = indicesIn(scaling.operands).length;
    const scaled = scaling.operands.find(({ node, axes }) => products.has(node) && indicesOf(axes).length === count);
    const isPlain = scaling.operands.every((operand) => operand === scaled || !keepers.has(operand.node));
    return products.has(scaling) && scaled !== undefined && isPlain;
  };
  const isFixed = (node: Node): boolean => node.kind === 'contract' && isScaling(node) && !isMovable(node);
  return new Set([...products].filter((node) => !isFixed(node) && !users.get(node)?.some(isFixed)));
}

/** Each region's contractions, children first. */
function regionsOf(candidates: ReadonlySet<Node>, users: ReadonlyMap<Node, readonly Node[]>): Node[][] {
  const members = new Set([...candidates].flatMap((node) => [node, ...(users.get(node) as Node[])]));
  const regionOf = new Map<Node, Node[]>();
  const crossed = new Set<Node>();
  const regions: Node[][] = [];
  for (const seed of members) {
    if (regionOf.has(seed)) continue;
    const region: Node[] = [];
    const reached = new Set([seed]);
    for (const node of reached) {
      regionOf.set(node, region);
      for (const link of [node, ...childrenOf(node)]) {
        if (crossed.has(link) || (link.shape.length === 0 && !candidates.has(link))) continue;
        crossed.add(link);
        for (const other of [link, ...(users.get(link) as Node[])]) if (members.has(other)) reached.add(other);
      }
    }
    regions.push(region);
  }
  for (const node of users.keys()) regionOf.get(node)?.push(node);
  return regions;
}

/** A region as a program of its own, with an input for all else that it reads; and what each of its nodes became. */
function asProgram(
  region: readonly Node[],
  candidates: ReadonlySet<Node>,
  bindTime: ReadonlySet<Node>,
): { program: Program; copies: Map<Node, Node> } {
  const copies = new Map<Node, Node>();
  const copyOf = (node: Node): Node => {
    const role = bindTime.has(node) ? 'param' : 'input';
    if (!copies.has(node)) copies.set(node, input(String(copies.size), node.shape, node.dtype, role));
    return copies.get(node) as Node;
  };
  for (const node of region) copies.set(node, withChildren(node, copyOf));
  const outputs = region.filter((node) => !candidates.has(node)).map((node) => ({ name: '', node: copyOf(node) }));
  return { program: { inputs: [], outputs, updates: [] }, copies };
}

/** A view or a scaling is free, since it rides in a load or a store. */
function costOf(program: Program, planner: Planner): RegionCost {
  const nodes = nodesOf(orderProgram(program, planner).program);
  const { known } = hoisting(nodes);
  let multiplyAdds = 0;
  let largest = 0;
  for (const node of nodes) {
    largest = Math.max(largest, elementsOf(node));
    if (node.kind !== 'contract' || isView(node) || isScaling(node)) continue;
    multiplyAdds += hinted(volume(indicesIn(node.operands))) * (known.has(node) ? BIND_TIME_SHARE : 1);
  }
  return { multiplyAdds, largest };
}

/** Of some choices of products to merge in a region, the one that pays best, or none. */
function bestChoice(
  { program, copies }: ReturnType<typeof asProgram>,
  choices: readonly (readonly Node[])[],
  planner: Planner,
): readonly Node[] {
  const apart = costOf(program, planner);
  const room = Math.max(SMALL_TENSOR, MAX_GROWTH * apart.largest);
  let best = { products: [] as readonly Node[], multiplyAdds: MAX_WORK * apart.multiplyAdds };
  for (const products of choices) {
    const merged = mergeContractions(program, new Set(products.map((node) => copies.get(node) as Node)));
    const { multiplyAdds, largest } = costOf(merged, planner);
    if (multiplyAdds < best.multiplyAdds && largest <= room) best = { products, multiplyAdds };
  }
  return best.products;
}

export function mergeProducts(program: Program, planner: Planner): Program {
  const users = usersOf(program);
  const candidates = candidatesOf(program, users);
  if (candidates.size === 0) return program;
  const { known } = hoisting([...users.keys()]);
  const chosen = regionsOf(candidates, users).flatMap((region) => {
    const all = region.filter((node) => candidates.has(node));
    const readOnce = all.filter((node) => users.get(node)?.length === 1);
    const choices = readOnce.length > 0 && readOnce.length < all.length ? [all, readOnce] : [all];
    return bestChoice(asProgram(region, candidates, known), choices, planner);
  });
  return chosen.length > 0 ? mergeContractions(program, new Set(chosen)) : program;
}
