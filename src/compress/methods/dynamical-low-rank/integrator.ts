/**
 * One step of the basis-update and Galerkin integrator, for one layer. It runs on the kernels of `linalg`, whose sizes
 * are open, so a change of rank compiles nothing.
 */
import { exactSvd } from '../../../linalg/exact-svd.js';
import { factorLq, formQ } from '../../../linalg/householder.js';
import { at, copy, type Matrix, matrix, transpose, view } from '../../../linalg/matrix.js';
import type { Keep } from '../../../linalg/merge.js';
import { multiply, multiplyTransposed } from '../../../linalg/products.js';
import type { MatrixSide, Triplets } from '../../steps/matrix-view.js';

/** An optimizer's own matrices for one that it trains, by their names. */
export type Slots = Readonly<Record<string, Matrix>>;

/** One step of an optimizer. */
export type Descent = (value: Matrix, gradient: Matrix, slots: Slots) => { value: Matrix; slots: Slots };

/** The matrix `left^T core right`, where `left` and `right` have orthonormal rows. */
export interface LowRankFactors extends Readonly<Record<MatrixSide | 'core', Matrix>> {
  /** Of the core, and of each side's vectors with the core multiplied in: the thesis's S, L and K. */
  readonly slots: Readonly<Record<MatrixSide | 'core', Slots>>;
}

/** The slots that can follow a change of basis. */
export const PORTABLE_SLOTS = ['velocity', 'mean', 'meanSquare'];

const mapSlots = (slots: Slots, change: (slot: Matrix, name: string) => Matrix): Slots =>
  Object.fromEntries(Object.entries(slots).map(([name, slot]) => [name, change(slot, name)]));

export function factorsOf({ left, values, right }: Triplets, slots: readonly string[]): LowRankFactors {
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

export function tripletsOf({ left, core, right }: Omit<LowRankFactors, 'slots'>): Triplets {
  const inner = exactSvd(copy(core));
  return { values: inner.values, left: multiply(inner.left, left), right: multiply(inner.right, right) };
}

function squared(a: Matrix): Matrix {
  const result = copy(a);
  for (let k = 0; k < result.data.length; k++) result.data[k] **= 2;
  return result;
}

/**
 * The projection on other bases. `rotations` has the products of the new vectors with the old. A mean of gradients
 * rotates as a gradient does, and a mean of their squares as the variances of uncorrelated entries do.
 */
function rebased(
  old: LowRankFactors,
  bases: Record<MatrixSide, Matrix>,
  rotations: Record<MatrixSide, Matrix>,
): LowRankFactors {
  const rotationOf = (side: MatrixSide, name?: string): Matrix =>
    name === 'meanSquare' ? squared(rotations[side]) : rotations[side];
  const rotatedCore = (core: Matrix, name?: string): Matrix =>
    multiplyTransposed(multiply(rotationOf('left', name), core), rotationOf('right', name));
  const slots = {
    left: mapSlots(old.slots.left, (slot, name) => multiply(rotationOf('right', name), slot)),
    core: mapSlots(old.slots.core, rotatedCore),
    right: mapSlots(old.slots.right, (slot, name) => multiply(rotationOf('left', name), slot)),
  };
  return { ...bases, core: rotatedCore(old.core), slots };
}

/** Orthonormal rows whose span has those of all the blocks. Reflections give them even if the blocks are dependent. */
function basisOf(blocks: readonly Matrix[]): Matrix {
  const stacked = matrix(blocks.length * blocks[0].rows, blocks[0].columns);
  for (const [k, block] of blocks.entries()) copy(block, view(stacked, k * block.rows, 0));
  return formQ(factorLq(stacked).q);
}

/**
 * The K and L steps. For the gradient G of the whole matrix, the gradients are `right G^T` and `left G`. Augmented
 * bases also span the old ones, and so leave the matrix as it was.
 */
export function withMovedBases(
  old: LowRankFactors,
  gradients: Record<MatrixSide, Matrix>,
  descend: Descent,
  isAugmented: boolean,
): LowRankFactors {
  const moved = {
    left: descend(multiply(transpose(old.core), old.left), gradients.left, old.slots.left),
    right: descend(multiply(old.core, old.right), gradients.right, old.slots.right),
  };
  const [left, right] = (['left', 'right'] as const).map((side) =>
    basisOf(isAugmented ? [old[side], moved[side].value] : [moved[side].value]),
  );
  const rotations = { left: multiplyTransposed(left, old.left), right: multiplyTransposed(right, old.right) };
  const slots = { ...old.slots, left: moved.left.slots, right: moved.right.slots };
  return rebased({ ...old, slots }, { left, right }, rotations);
}

/** The S step, whose gradient is `left G right^T`. */
export function withMovedCore(old: LowRankFactors, gradient: Matrix, descend: Descent): LowRankFactors {
  const { value, slots } = descend(old.core, gradient, old.slots.core);
  return { ...old, core: value, slots: { ...old.slots, core: slots } };
}

export function truncated(old: LowRankFactors, keep: Keep): LowRankFactors {
  const rotations = exactSvd(copy(old.core), keep);
  return rebased(
    old,
    { left: multiply(rotations.left, old.left), right: multiply(rotations.right, old.right) },
    rotations,
  );
}
