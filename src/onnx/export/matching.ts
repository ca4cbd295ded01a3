/** Compares part of a program with a *pattern*: nodes built over *holes*, which are inputs that stand for any node. */

import { map, view } from '../../ir/build.js';
import { type Index, isBijection, plainIndex } from '../../ir/index-map.js';
import { IndexMapWriter } from '../../ir/intern.js';
import { childrenOf, type Node, scalarValue, summedIndices } from '../../ir/node.js';
import { formatShape } from '../../ir/size.js';

/** All of a node but its children. A `map` may have any shape. */
function describe(node: Node): string {
  if (node.kind === 'map') return node.op;
  if (node.kind === 'constant') return `${node.data}`;
  if (node.kind === 'reduce') return `${node.op} ${node.axes}`;
  if (node.kind !== 'contract') return `#${node.id}`;
  const writer = new IndexMapWriter();
  const maps = [node.result, ...node.operands.map(({ axes }) => axes)].map((axes) => writer.axes(axes));
  return `${maps} ${writer.sizes()} ${formatShape(node.shape)}`;
}

const outlineOf = (node: Node): string =>
  `${node.kind} ${childrenOf(node).length} ${node.kind === 'constant' && node.data.length}`;

/** A product with broadcasting is a contraction. This gives it as a `map` of views. */
function asMap(node: Node): Node {
  if (node.kind !== 'contract' || node.operands.length !== 2 || summedIndices(node).length > 0) return node;
  const indices = node.result.map(plainIndex) as Index[];
  if (!indices.every(Boolean) || !isBijection(node.result, node.shape)) return node;
  return map('mul', ...node.operands.map((operand) => view(operand.node, operand.axes, indices)));
}

/** Two nodes are one value if they are one node or equal numbers. */
const isSame = (a: Node, b: Node): boolean =>
  a === b || (scalarValue(a) !== undefined && scalarValue(a) === scalarValue(b));

/**
 * What each hole stands for, by its name, if `root` has the form of `pattern`. A number of the pattern that is among
 * `settings` is a hole for any number, with the name given there.
 */
export function match(
  pattern: Node,
  root: Node,
  settings: ReadonlyMap<number, string> = new Map(),
): Record<string, Node> | undefined {
  const found: Record<string, Node> = {};
  const compared = new Map<Node, Set<Node>>();
  const fits = (wanted: Node, node: Node): boolean => {
    const setting = settings.get(scalarValue(wanted) as number);
    const hole = wanted.kind === 'input' ? wanted.name : setting;
    if (setting !== undefined && scalarValue(node) === undefined) return false;
    if (hole !== undefined) {
      found[hole] ??= node;
      return isSame(found[hole], node);
    }
    const seen = compared.get(wanted) ?? new Set();
    if (seen.has(node)) return true;
    compared.set(wanted, seen.add(node));
    const form = wanted.kind === 'map' && wanted.op === 'mul' ? asMap(node) : node;
    if (outlineOf(wanted) !== outlineOf(form) || describe(wanted) !== describe(form)) return false;
    const children = childrenOf(form);
    return childrenOf(wanted).every((child, at) => fits(child, children[at]));
  };
  return fits(pattern, root) ? found : undefined;
}
