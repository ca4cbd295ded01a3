/**
 * One step of the basis-update and Galerkin integrator, for one layer. It runs on the kernels of `linalg`, whose sizes
 * are open, so a change of rank compiles nothing.
 */
import { exactSvd } from '../../../linalg/exact-svd.js';
import { factorLq, formQ } from '../../../linalg/householder.js';
import { at, copy, type Matrix, matrix, transpose, view } from '../../../linalg/matrix.js';
import type { Keep } from '../../../linalg/merge.js';
import { multiply, multiplyTransposed } from '../../../linalg/products.js';
import type { Side, Triplets } from '../../steps/matrix-view.js';

/** An optimizer's own matrices for one that it trains, by their names. */
export type Slots = Readonly<Record<string, Matrix>>;

/** One step of an optimizer. */
export type Descent = (value: Matrix, slope: Matrix, slots: Slots) => { value: Matrix; slots: Slots };

/** The matrix `left^T core right`, where `left` and `right` have orthonormal rows. */
export interface Factors extends Readonly<Record<Side | 'core', Matrix>> {
  /** Of the core, and of each side's vectors with the core multiplied in: the thesis's S, L and K. */
  readonly slots: Readonly<Record<Side | 'core', Slots>>;
}

/** The slots that can follow a change of basis. */
export const PORTABLE_SLOTS = ['velocity', 'mean', 'meanSquare'];

const mapSlots = (slots: Slots, change: (slot: Matrix, name: string) => Matrix): Slots =>
  Object.fromEntries(Object.entries(slots).map(([name, slot]) => [name, change(slot, name)]));

export function factorsOf({ left, values, right }: Triplets, slots: readonly string[]): Factors {
  const core = matrix(values.length, values.length);
  for (const [k, value] of values.entries()) core.data[at(core, k, k)] = value;
  const blank = ({ rows, columns }: Matrix): Slots =>
    Object.fromEntries(slots.map((name) => [name, matrix(rows, columns)]));
  return {
    left: copy(left),
    core,
    right: copy(right),
    slots: { left: blank(left), core: blank(core), right: blank(right) },
  };
}

export function tripletsOf({ left, core, right }: Omit<Factors, 'slots'>): Triplets {
  const inner = exactSvd(copy(core));
  return { values: inner.values, left: multiply(inner.left, left), right: multiply(inner.right, right) };
}

function squared(a: Matrix): Matrix {
  const result = copy(a);
  for (let k = 0; k < result.data.length; k++) result.data[k] **= 2;
  return result;
}

/**
 * The projection on other bases. `turns` has the products of the new vectors with the old. A mean of gradients turns as
 * a gradient does, and a mean of their squares as the variances of uncorrelated entries do.
 */
function rebased(old: Factors, bases: Record<Side, Matrix>, turns: Record<Side, Matrix>): Factors {
  const turnOf = (side: Side, name?: string): Matrix => (name === 'meanSquare' ? squared(turns[side]) : turns[side]);
  const turnedCore = (core: Matrix, name?: string): Matrix =>
    multiplyTransposed(multiply(turnOf('left', name), core), turnOf('right', name));
  const slots = {
    left: mapSlots(old.slots.left, (slot, name) => multiply(turnOf('right', name), slot)),
    core: mapSlots(old.slots.core, turnedCore),
    right: mapSlots(old.slots.right, (slot, name) => multiply(turnOf('left', name), slot)),
  };
  return { ...bases, core: turnedCore(old.core), slots };
}

/** Orthonormal rows whose span has those of all the blocks. Reflections give them even if the blocks are dependent. */
function basisOf(blocks: readonly Matrix[]): Matrix {
  const stacked = matrix(blocks.length * blocks[0].rows, blocks[0].columns);
  for (const [k, block] of blocks.entries()) copy(block, view(stacked, k * block.rows, 0));
  return formQ(factorLq(stacked).q);
}

/**
 * The K and L steps. For the gradient G of the whole matrix, the slopes are `right G^T` and `left G`. Augmented bases
 * also span the old ones, and so leave the matrix as it was.
 */
export function withMovedBases(
  old: Factors,
  slopes: Record<Side, Matrix>,
  descend: Descent,
  isAugmented: boolean,
): Factors {
  const moved = {
    left: descend(multiply(transpose(old.core), old.left), slopes.left, old.slots.left),
    right: descend(multiply(old.core, old.right), slopes.right, old.slots.right),
  };
  const [left, right] = (['left', 'right'] as const).map((side) =>
    basisOf(isAugmented ? [old[side], moved[side].value] : [moved[side].value]),
  );
  const turns = { left: multiplyTransposed(left, old.left), right: multiplyTransposed(right, old.right) };
  const slots = { ...old.slots, left: moved.left.slots, right: moved.right.slots };
  return rebased({ ...old, slots }, { left, right }, turns);
}

/** The S step, whose slope is `left G right^T`. */
export function withMovedCore(old: Factors, slope: Matrix, descend: Descent): Factors {
  const { value, slots } = descend(old.core, slope, old.slots.core);
  return { ...old, core: value, slots: { ...old.slots, core: slots } };
}

export function truncated(old: Factors, keep: Keep): Factors {
  const turns = exactSvd(copy(old.core), keep);
  return rebased(old, { left: multiply(turns.left, old.left), right: multiply(turns.right, old.right) }, turns);
}
