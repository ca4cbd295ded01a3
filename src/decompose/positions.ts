/** Lists of positions in a tensor, as users give them. */
import { EinloomError } from '../base/errors.js';
import { asTensor, type TensorLike } from '../base/foreign.js';
import { checkTensor, type Tensor } from '../base/tensor.js';
import { formatShape } from '../ir/size.js';
import { isList } from '../ops/arguments.js';

/** A tensor `[count, axes]` of whole numbers with one position in each row, or a list of such rows. */
export type Positions = TensorLike | readonly (readonly number[])[];

function rowsOf(
  caller: string,
  given: Positions,
  axes: number,
): { count: number; at(row: number, axis: number): number } {
  const refuse = (found: string): never => {
    throw new EinloomError('shape', `${caller} needs positions of ${axes} numbers each, but ${found}.`);
  };
  if (isList(given)) {
    const odd = given.findIndex((row) => row?.length !== axes);
    if (odd >= 0) refuse(`position ${odd} is ${JSON.stringify(given[odd])}`);
    return { count: given.length, at: (row, axis) => given[row][axis] };
  }
  const { data, shape } = asTensor(given as TensorLike, 'The positions');
  checkTensor({ data, shape }, 'The positions');
  if (shape.length !== 2 || shape[1] !== axes) refuse(`they have shape ${formatShape(shape)}`);
  return { count: shape[0], at: (row, axis) => data[row * axes + axis] };
}

/** For each axis, the coordinate of every position along it. One outside the tensor is an error. */
export function coordinatesOf(caller: string, given: Positions, shape: readonly number[]): Float64Array[] {
  const { count, at } = rowsOf(caller, given, shape.length);
  return shape.map((size, axis) => {
    const coordinates = new Float64Array(count);
    for (let row = 0; row < count; row++) {
      const value = at(row, axis);
      if (!(Number.isSafeInteger(value) && value >= 0 && value < size)) {
        const problem = `position ${row} has ${value} on axis ${axis}, which runs from 0 to ${size - 1}`;
        throw new EinloomError('argument', `${caller}: ${problem}.`);
      }
      coordinates[row] = value;
    }
    return coordinates;
  });
}

/** Coordinates as `gather` takes them. */
export const asIds = (coordinates: Float64Array): Tensor => ({
  data: Int32Array.from(coordinates),
  shape: [coordinates.length],
});

/** The digits of a position along an axis whose parts have these sizes, the most significant first. */
export function digitsOf(position: number, sizes: readonly number[]): number[] {
  let rest = position;
  const digits = sizes.toReversed().map((size) => {
    const digit = rest % size;
    rest = (rest - digit) / size;
    return digit;
  });
  return digits.reverse();
}
