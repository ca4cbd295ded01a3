/**
 * Translates a contraction's index maps into the integer labels that the planner works on. Each index has a label. So
 * has each *window*: an axis that is read at a sum of indices, its *parts*, and is shorter than their product. In
 *
 *     y[i] = x[i + h] * k[h]
 *
 * `x` has one label, of its own length, and so the planner does not take it for a matrix of patches.
 */
import {
  groupMembers,
  type Index,
  type IndexMap,
  indexMapKey,
  indicesOf,
  numbering,
  volume,
} from '../../ir/index-map.js';
import { type ContractNode, indicesIn } from '../../ir/node.js';
import { formatSize, hinted, type Size } from '../../ir/size.js';
import type { Network, Window } from '../../plan/network.js';

export interface Labelled {
  readonly network: Network;
  /** By label: the index it stands for. A window has an index of its own, which runs along the axis it addresses. */
  readonly indices: readonly Index[];
  /** By label: the index map of a window. */
  readonly windows: ReadonlyMap<number, IndexMap>;
  /** The window label of each axis that has one: for each operand, and for the result. */
  readonly operandWindows: readonly (readonly (number | undefined)[])[];
  readonly resultWindows: readonly (number | undefined)[];
}

/** An axis that is visited more often than it is long is cheaper to keep as one axis than as its indices. */
function isWindow(map: IndexMap, size: Size): boolean {
  if (map.terms.length < 2 || groupMembers(map, volume(indicesOf([map])))) return false;
  return hinted(size) > 0 && hinted(size) < hinted(volume(indicesOf([map])));
}

export function labelContraction(node: ContractNode): Labelled {
  const indices = indicesIn(node.operands);
  const labelOf = new Map(indices.map((index, label) => [index, label]));
  const windows = new Map<number, IndexMap>();
  const windowLabels = new Map<string, number>();
  const numberOf = numbering<Index>();

  const windowOf = (map: IndexMap, size: Size, side: string): number | undefined => {
    if (!isWindow(map, size) || map.terms.some((term) => !labelOf.has(term.index))) return undefined;
    const key = `${side} ${indexMapKey(map, numberOf)} ${formatSize(size)}`;
    const label = windowLabels.get(key) ?? indices.length;
    indices[label] ??= { name: `${map.terms[0].index.name}_`, size };
    windowLabels.set(key, label);
    windows.set(label, map);
    return label;
  };
  // An index that only the result has is broadcast by the last step, and is of no concern to the planner.
  const partsOf = (map: IndexMap): number[] => map.terms.flatMap((term) => labelOf.get(term.index) ?? []);
  const labelsOf = (axes: readonly IndexMap[], folded: readonly (number | undefined)[]): number[] => [
    ...new Set(axes.flatMap((map, at) => folded[at] ?? partsOf(map))),
  ];

  const operandWindows = node.operands.map(({ node: { shape }, axes }) =>
    axes.map((map, at) => windowOf(map, shape[at], 'read')),
  );
  const resultWindows = node.result.map((map, at) => windowOf(map, node.shape[at], 'written'));
  const network: Network = {
    inputs: node.operands.map((operand, at) => labelsOf(operand.axes, operandWindows[at])),
    output: labelsOf(node.result, resultWindows),
    sizes: indices.map((index) => Math.max(1, hinted(index.size))),
    windows: [...windows].map(([label, map]): Window => ({ label, parts: partsOf(map) })),
  };
  return { network, indices, windows, operandWindows, resultWindows };
}
