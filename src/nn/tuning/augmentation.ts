/** Varies a few calibration inputs into many. */

import { createRandom } from '../../base/random.js';
import { elementCount, type Tensor } from '../../base/tensor.js';
import { sumOf } from '../../base/totals.js';
import { type Data, exampleCount, picked } from '../batches.js';

/** The inputs that are images or signals, each with the axes along which it can be moved. */
export type Images = ReadonlyMap<string, readonly number[]>;

/** The share of examples that are blended with another. */
const BLENDED = 0.5;
/** The greatest share that the other has in a blend. */
const MAX_BLEND = 0.5;
/** The most that an image is moved along an axis, as a share of its size. */
const MAX_SHIFT = 0.06;

/**
 * Examples drawn at random, of which some are blends of two (Zhang et al., 2018), and `images` are moved a little. The
 * original gives the right outputs for any input, so this only has to keep near to the real ones. Integers cannot be
 * blended, so with those, or without `images`, the examples are only drawn.
 */
export function augmented(data: Data, count: number, images: Images | undefined, seed: number): Data {
  const random = createRandom(seed);
  const draw = (): Data => {
    const drawn = picked(
      data,
      Int32Array.from({ length: count }, () => random() * exampleCount(data)),
    );
    const moves = Array.from({ length: count }, () => [random(), random(), random()]);
    for (const [name, axes] of images ?? []) move(drawn[name], axes, moves);
    return drawn;
  };
  const first = draw();
  if (!images || Object.values(data).some((tensor) => tensor.data instanceof Int32Array)) return first;
  const second = draw();
  const shares = Array.from({ length: count }, () => (random() < BLENDED ? MAX_BLEND * random() : 0));
  for (const [name, { data: values }] of Object.entries(first)) {
    const others = second[name].data;
    const length = values.length / count;
    for (const [example, share] of shares.entries()) {
      for (let at = example * length; share > 0 && at < (example + 1) * length; at++)
        values[at] += share * (others[at] - values[at]);
    }
  }
  return first;
}

/** Moves each channel's data as one run, so what leaves at the end of a row comes in at the start of the next. */
function move({ data, shape }: Tensor, axes: readonly number[], moves: readonly number[][]): void {
  const length = elementCount(shape.slice(axes[0]));
  for (let start = 0; start < data.length; start += length) {
    const draws = moves[Math.floor(start / elementCount(shape.slice(1)))];
    const shifts = axes.map(
      (axis, at) => Math.round((2 * draws[at % 3] - 1) * MAX_SHIFT * shape[axis]) * elementCount(shape.slice(axis + 1)),
    );
    const shift = sumOf(shifts);
    data.subarray(start, start + length).copyWithin(Math.max(0, shift), Math.max(0, -shift));
  }
}
