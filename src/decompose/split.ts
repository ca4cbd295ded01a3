/** Cuts sizes into balanced factors, so that a matrix can be seen as a tensor of higher order. */
import { EinloomError } from '../base/errors.js';
import { checkCount } from '../base/options.js';
import { elementCount } from '../base/tensor.js';
import { sumOf } from '../base/totals.js';
import { formatShape } from '../ir/size.js';
import { isList, refuse, whole } from '../ops/arguments.js';
import type { ConstraintOptions } from './options.js';

/** Into how many parts to split each axis, or the sizes of the parts of each. */
export type AxisSplit = number | readonly (readonly number[])[];

/** The options of the decompositions that first split axes into parts. */
export interface SplitOptions extends ConstraintOptions {
  /** How many balanced parts to cut each axis into, or the sizes of each axis's parts. They may pad the axis. */
  split?: AxisSplit;
}

/** How far the sum of the factors may exceed that of equal ones. Two factors may then differ fourfold. */
const IMBALANCE = 1.25;
export const MAX_PARTS = 32;
const MAX_SIZE = 2 ** MAX_PARTS;

/** The ascending factors from `least` up that have the least sum. */
function evenest(size: number, parts: number, least: number): number[] | undefined {
  if (parts === 1) return size >= least ? [size] : undefined;
  let best: number[] | undefined;
  for (let first = least; first ** parts <= size; first++) {
    const rest = size % first === 0 ? evenest(size / first, parts - 1, first) : undefined;
    if (rest && (!best || first + sumOf(rest) <= sumOf(best))) best = [first, ...rest];
  }
  return best;
}

/**
 * Cuts a size into factors that are as near to each other as can be, for reshaping one axis into several.
 *
 * They ascend, and have the least sum (Solgi et al., 2025). A size without balanced factors, such as a prime, is padded
 * to the next one that has them. Factors of 1 appear only for a size below `2 ** parts`.
 *
 * @param size The length of the axis.
 * @param parts How many factors to give.
 * @example
 * splitSize(768, 3); // => [8, 8, 12]
 * splitSize(97, 2); // => [7, 14]
 */
export function splitSize(size: number, parts: number): number[] {
  checkCount(size ?? null, 1, 'size', MAX_SIZE);
  checkCount(parts ?? null, 1, 'parts', MAX_PARTS);
  const proper = Math.min(parts, Math.floor(Math.log2(size)));
  const units = Array.from({ length: parts - proper }, () => 1);
  if (proper === 0) return units;
  for (let padded = size; ; padded++) {
    const factors = evenest(padded, proper, 2);
    if (factors && sumOf(factors) <= IMBALANCE * proper * padded ** (1 / proper)) return [...units, ...factors];
  }
}

/** The sizes of the parts of each axis. */
export function splitShape(caller: string, shape: readonly number[], split: AxisSplit): number[][] {
  if (typeof split === 'number') {
    checkCount(split, 1, 'split', MAX_PARTS);
    return shape.map((size) => splitSize(size, split));
  }
  if (!isList(split) || split.length !== shape.length || !split.every((parts) => isList(parts) && parts.length > 0)) {
    refuse(caller, 'split', `a number of parts, or a list of sizes for each of ${shape.length} axes`, split);
  }
  return split.map((given, axis) => {
    const parts = Array.from(given, (size) => whole(caller, 'split', size, 1));
    if (elementCount(parts) >= shape[axis]) return parts;
    const problem = `the parts ${formatShape(parts)} hold ${elementCount(parts)} positions`;
    throw new EinloomError('shape', `${caller}: ${problem}, but axis ${axis} has size ${shape[axis]}.`);
  });
}
