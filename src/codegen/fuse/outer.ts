/**
 * Finds *outer* maps: elementwise work on broadcasts, such as `a[i, j] + b[j, k]`, that is larger than everything it is
 * computed from. Each of a few reductions had better compute one again than have it stored.
 */
import { elementsOf, isView, type Node } from '../../ir/node.js';

/** How many times larger than its largest source an outer map is, at least. */
const MIN_GROWTH = 2;

/** `nodes` are in post-order. */
export function outerMapsOf(nodes: readonly Node[]): Set<Node> {
  const outer = new Set<Node>();
  const isSpread = (arg: Node): boolean =>
    arg.kind === 'contract' && isView(arg) && elementsOf(arg) >= MIN_GROWTH * elementsOf(arg.operands[0].node);
  for (const node of nodes) {
    if (node.kind !== 'map' || node.shape.length === 0) continue;
    if (node.args.every((arg) => arg.shape.length === 0 || outer.has(arg) || isSpread(arg))) outer.add(node);
  }
  return outer;
}
