/** Any node as loop indices, wired by index maps to the axes of its operands and of its result. */
import { groupMembers, type Index, type IndexMap, indicesFor, plain } from '../../ir/index-map.js';
import { childrenOf, isLookup, isView, type Node, type Subscript } from '../../ir/node.js';
import type { Size } from '../../ir/size.js';

/** An axis of a tensor, and the map that addresses it. An axis that is looked up has none. */
export interface AxisWire {
  readonly node: Node;
  readonly axis: number;
  readonly map?: IndexMap;
}

const mapped = (node: Node, maps: readonly IndexMap[]): AxisWire[] => maps.map((map, axis) => ({ node, axis, map }));

const unmapped = (node: Node): AxisWire[] => node.shape.map((_, axis) => ({ node, axis }));

const subscripted = (node: Node, subscripts: readonly Subscript[]): AxisWire[] =>
  subscripts.flatMap((subscript, axis) =>
    isLookup(subscript) ? [{ node, axis }, ...mapped(subscript.node, subscript.axes)] : { node, axis, map: subscript },
  );

export function wiresOf(node: Node): AxisWire[] {
  switch (node.kind) {
    case 'contract':
      return [...mapped(node, node.result), ...node.operands.flatMap((operand) => mapped(operand.node, operand.axes))];
    case 'map': {
      const maps = indicesFor(node.shape).map(plain);
      return [node, ...node.args].flatMap((end) => (end.shape.length > 0 ? mapped(end, maps) : []));
    }
    case 'reduce': {
      const maps = indicesFor(node.source.shape).map(plain);
      const remaining = maps.filter((_, axis) => !node.axes.includes(axis));
      return [...mapped(node, remaining), ...mapped(node.source, maps)];
    }
    case 'gather':
      return [...mapped(node, node.indices.map(plain)), ...subscripted(node.source, node.subscripts)];
    case 'scatter':
      return [...subscripted(node, node.subscripts), ...mapped(node.source, node.indices.map(plain))];
    default:
      // What a loop or a semiring does with an axis is not followed, so like a lookup it has no map.
      return childrenOf(node).length > 0 ? [node, ...childrenOf(node)].flatMap(unmapped) : [];
  }
}

/** The offset of a map that is one index plus a number, as in a slice, a padding or a join. */
export function shiftOf({ terms, offset, modulo }: IndexMap): number | undefined {
  const isShift = terms.length === 1 && terms[0].coefficient === 1 && modulo === undefined;
  return isShift && typeof offset === 'number' ? offset : undefined;
}

/**
 * The value of an index at each position of an axis. Only shifts and groups have one, and only they are still index
 * maps when some of the index's values are gone.
 */
export function inverseOf(map: IndexMap, size: Size, index: Index): number[] | undefined {
  const count = index.size;
  const shift = shiftOf(map);
  if (typeof size !== 'number' || typeof count !== 'number') return undefined;
  if (shift !== undefined) return Array.from({ length: size }, (_, position) => position - shift);
  if (!groupMembers(map, size)) return undefined;
  const stride = map.terms.find((term) => term.index === index)?.coefficient as number;
  return Array.from({ length: size }, (_, position) => Math.floor(position / stride) % count);
}

/** A node, what it is a view of, and so on down to the first that is no view. */
export const viewChain = (node: Node): Node[] =>
  node.kind === 'contract' && isView(node) ? [node, ...viewChain(node.operands[0].node)] : [node];

export const behindViews = (node: Node): Node => viewChain(node).at(-1) as Node;
