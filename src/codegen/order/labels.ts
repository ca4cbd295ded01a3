/** Translates between a contraction's index maps and the integer labels that the planner works on. */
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
function isWindow(axis: IndexMap, size: Size): boolean {
  if (axis.terms.length < 2 || groupMembers(axis, volume(indicesOf([axis])))) return false;
  return hinted(size) > 0 && hinted(size) < hinted(volume(indicesOf([axis])));
}

export function labelContraction(node: ContractNode): Labelled {
  const indices = indicesIn(node.operands);
  const labelOf = new Map(indices.map((index, label) => [index, label]));
  const windows = new Map<number, IndexMap>();
  const windowLabels = new Map<string, number>();
  const numberOf = numbering<Index>();

  const windowOf = (axis: IndexMap, size: Size, side: string): number | undefined => {
    if (!isWindow(axis, size) || axis.terms.some((term) => !labelOf.has(term.index))) return undefined;
    const key = `${side} ${indexMapKey(axis, numberOf)} ${formatSize(size)}`;
    const label = windowLabels.get(key) ?? indices.push({ name: `${axis.terms[0].index.name}_`, size }) - 1;
    windowLabels.set(key, label);
    windows.set(label, axis);
    return label;
  };
  // An index that only the result has is broadcast by the last step, and is of no concern to the planner.
  const partsOf = (axis: IndexMap): number[] => axis.terms.flatMap((term) => labelOf.get(term.index) ?? []);
  const labelsOf = (axes: readonly IndexMap[], folded: readonly (number | undefined)[]): number[] => [
    ...new Set(axes.flatMap((axis, at) => folded[at] ?? partsOf(axis))),
  ];

  const operandWindows = node.operands.map(({ node: { shape }, axes }) =>
    axes.map((axis, at) => windowOf(axis, shape[at], 'read')),
  );
  const resultWindows = node.result.map((axis, at) => windowOf(axis, node.shape[at], 'written'));
  const network: Network = {
    inputs: node.operands.map((operand, at) => labelsOf(operand.axes, operandWindows[at])),
    output: labelsOf(node.result, resultWindows),
    sizes: indices.map((index) => Math.max(1, hinted(index.size))),
    windows: [...windows].map(([label, axis]): Window => ({ label, parts: partsOf(axis) })),
  };
  return { network, indices, windows, operandWindows, resultWindows };
}
