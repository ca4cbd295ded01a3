/** Which nodes fusion stores, and which it computes inside the nests that read them. */
import { isBijection } from '../../ir/index-map.js';
import { childrenOf, elementsOf, isViewNode, type MapNode, type Node, summedIndices } from '../../ir/node.js';
import { type Program, rootsOf, usersOf } from '../../ir/program.js';
import { hinted, product, sameSize } from '../../ir/size.js';
import type { NodeRead } from './draft.js';
import { outerMapsOf } from './outer.js';

/** Longer chains of elementwise work are cut, which bounds the size of a nest and the recursion over it. */
export const MAX_DEPTH = 48;

/** How many stored results one elementwise nest may wait for. A long sum of products would keep them all alive. */
const MAX_PENDING = 6;

/** Primitives of one instruction. */
const CHEAP_OPS: readonly MapNode['op'][] = ['add', 'sub', 'mul', 'neg', 'abs'];

/** How many of those the readers of a node may repeat between them, where it would otherwise be stored and loaded. */
const MAX_REPEATED_OPS = 8;

/** How many reductions may each compute an outer map for themselves: see `outer.ts`. */
const MAX_RECOMPUTATIONS = 4;

function isReduction(node: Node): boolean {
  return node.kind === 'reduce' || (node.kind === 'contract' && summedIndices(node).length > 0);
}

/** Nodes that only move data are computed again by each reader, since that is no more work than a load. */
function isMove(node: Node): boolean {
  return node.kind === 'gather' || isViewNode(node);
}

/** Elementwise nodes that can finish a reduction before its store. That beats running them in a reader's loads. */
function epiloguesOf(program: Program, nodes: readonly Node[]): Set<Node> {
  const users = usersOf(program);
  const roots = new Set(rootsOf(program));
  const epilogues = new Set<Node>();
  const feeds = (child: Node, node: Node): boolean =>
    (isReduction(child) || epilogues.has(child)) &&
    !roots.has(child) &&
    sameSize(product(child.shape), product(node.shape)) &&
    !users.get(child)?.some(isReduction);
  for (const node of nodes)
    if (!isReduction(node) && childrenOf(node).some((child) => feeds(child, node))) epilogues.add(node);
  return epilogues;
}

/** The elementwise nodes to store, so that no nest waits for more than MAX_PENDING results of its own size. */
function cutsOf(nodes: readonly Node[]): Set<Node> {
  const pending = new Map<Node, ReadonlySet<Node>>();
  const cuts = new Set<Node>();
  for (const node of nodes) {
    const isScattered = node.kind === 'scatter' || (node.kind === 'contract' && !isBijection(node.result, node.shape));
    const alike = childrenOf(node).filter((child) => sameSize(product(child.shape), product(node.shape)));
    const results = new Set(alike.flatMap((child) => [...(pending.get(child) as Set<Node>)]));
    const isStored = isReduction(node) || isScattered;
    if (!isStored && results.size >= MAX_PENDING) cuts.add(node);
    pending.set(node, isStored || cuts.has(node) ? new Set([node]) : results);
  }
  return cuts;
}

/**
 * The nodes that are a few cheap operations away from one tensor that is stored anyway, each with the number of those.
 * `(x - mean) * scale` is two away from `x`.
 */
function cheapNodesOf(program: Program, nodes: readonly Node[], epilogues: ReadonlySet<Node>): Map<Node, number> {
  const users = usersOf(program);
  const distances = new Map<Node, number>();
  const storedElements = (node: Node): number => elementsOf(isMove(node) ? childrenOf(node)[0] : node);
  for (const node of nodes) {
    if (node.kind !== 'map' || !CHEAP_OPS.includes(node.op) || epilogues.has(node)) continue;
    const [source, other] = new Set(node.args.filter((arg) => storedElements(arg) >= elementsOf(node)));
    if (!source || other || isMove(source)) continue;
    const isStored = source.kind === 'input' || new Set(users.get(source)).size > 1;
    if (isStored || distances.has(source)) distances.set(node, (distances.get(source) ?? 0) + 1);
  }
  return distances;
}

/**
 * Whether a read may compute its node. `readCount` is the number of distinct reads of the node, in all drafts. A node
 * `isApart` if it has a buffer already, or runs under another condition than its reader.
 */
export type InliningRule = (read: NodeRead, readCount: number, isApart: boolean) => boolean;

/** `live` has the program's nodes, and `nodes` also its conditions and unused inputs. Both are in post-order. */
export function inliningRuleOf(
  program: Program,
  live: readonly Node[],
  nodes: readonly Node[],
  hoisted: ReadonlySet<Node>,
): InliningRule {
  const outerMaps = outerMapsOf(nodes);
  const epilogues = epiloguesOf(program, live);
  const cuts = cutsOf(nodes);
  const cheap = cheapNodesOf(program, live, epilogues);
  return ({ node, draft, part, evaluations, depth }, readCount, isApart) => {
    if (depth > MAX_DEPTH || (draft.phase === 'run' && hoisted.has(node))) return false;
    if (isMove(node)) return true;
    if (part === 'position') return false;
    if (node.kind === 'range') return true;
    if (node.dtype !== draft.dtype || isApart || cuts.has(node)) return false;
    if (node.kind === 'map' && node.op === 'cast') return true;
    // An outer map that the limit on depth cut off would be stored.
    if (depth > MAX_DEPTH / 2 && isReduction(node) && childrenOf(node).some((child) => outerMaps.has(child)))
      return false;
    if (part === 'body' && epilogues.has(node)) return false;
    const repeatedOps = (readCount - 1) * (cheap.get(node) ?? Number.MAX_VALUE);
    const isOuter = part === 'body' && outerMaps.has(node) && readCount <= MAX_RECOMPUTATIONS;
    return (isOuter || repeatedOps <= MAX_REPEATED_OPS) && evaluations <= hinted(product(node.shape));
  };
}
