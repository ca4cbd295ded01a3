/** Finds the ways of moving elements that ONNX has one operator for: joining tensors, and upsampling. */

import { groupMembers, plainIndex, volume } from '../../ir/index-map.js';
import { type ContractNode, childrenOf, isView, isViewNode, isWhole, type Node } from '../../ir/node.js';
import { hinted, isOpen, plus, type Size, sameShape, sameSize, times } from '../../ir/size.js';
import { asOperator, concat, type Idiom, repeat } from './operators.js';

/** A batch, channels, a height and a width. */
const IMAGE_RANK = 4;

/** A node as another that is padded along one axis, and where that one starts. */
function asPiece(node: Node): { source: Node; axis: number; start: Size } | undefined {
  if (!isViewNode(node)) return undefined;
  const { operands, result, shape } = node as ContractNode;
  const [{ node: source, axes }] = operands;
  const isShifted = (at: number): boolean => {
    const index = plainIndex({ ...axes[at], offset: 0 });
    return index !== undefined && index === plainIndex(result[at]);
  };
  if (axes.length !== result.length || !axes.every((_, at) => isShifted(at))) return undefined;
  const [axis, other] = [...axes.keys()].filter(
    (at) => axes[at].offset !== 0 || !sameSize(source.shape[at], shape[at]),
  );
  return axis === undefined || other !== undefined ? undefined : { source, axis, start: times(axes[axis].offset, -1) };
}

/** A sum of padded pieces that lie end to end. */
export function concatOf(node: Node): Idiom | undefined {
  const terms: Node[] = [];
  let rest = node;
  for (; rest.kind === 'map' && rest.op === 'add' && isViewNode(rest.args[1]); rest = rest.args[0])
    terms.push(rest.args[1]);
  const pieces = [rest, ...terms].flatMap((term) => asPiece(term) ?? []);
  if (terms.length === 0 || pieces.length <= terms.length) return undefined;
  pieces.sort((a, b) => hinted(a.start) - hinted(b.start));
  const [{ axis }] = pieces;
  const ends = pieces.map(({ source, start }) => plus(start, source.shape[axis]));
  const isTiled = sameShape([0, ...ends], [...pieces.map(({ start }) => start), node.shape[axis]]);
  if (!isTiled || pieces.some((piece) => piece.axis !== axis)) return undefined;
  return asOperator(node, concat(node, axis), ...pieces.map(({ source }) => source));
}

/** For a node that only repeats each element of another, how often it does so along each axis. */
function repeatCounts(node: Node): number[] | undefined {
  if (node.kind !== 'contract' || !isView(node)) return undefined;
  const members = node.result.map((indexMap, axis) => groupMembers(indexMap, node.shape[axis]) ?? []);
  const counts = members.map(([, ...inner]) => volume(inner));
  const isRepeat =
    isWhole(
      node.operands[0],
      members.map(([outer]) => outer),
    ) && !counts.some(isOpen);
  return isRepeat && counts.some((count) => count !== 1) ? (counts as number[]) : undefined;
}

/** An image that is upsampled, perhaps one axis at a time. */
export function repeatOf(node: Node): Idiom | undefined {
  let source = node;
  let counts = node.shape.map(() => 1);
  for (let own = repeatCounts(source); own; own = repeatCounts(source)) {
    counts = own.map((count, axis) => count * counts[axis]);
    [source] = childrenOf(source);
  }
  return source !== node && node.shape.length >= IMAGE_RANK ? asOperator(node, repeat(counts), source) : undefined;
}
