/** Calibration inputs: checked against a model's inputs, dealt into parts, and varied. */

import { EinloomError } from '../../base/errors.js';
import { createRandom } from '../../base/random.js';
import { elementCount, type Tensor } from '../../base/tensor.js';
import { viewed } from '../../decompose/diagram.js';
import { printable } from '../../io/bytes.js';
import { formatShape } from '../../ir/size.js';
import { type Data, exampleCount, picked } from '../../nn/batches.js';
import { requiredInputs } from '../../onnx/graph.js';
import type { ModelProto, ValueInfoProto } from '../../onnx/schema.js';
import { isFloat, typeOf } from '../../onnx/tensors.js';
import { checkPlainTensor } from '../../ops/elements.js';

/** The sizes that an input declares, with 0 for an open one. */
export const declaredSizes = ({ type }: ValueInfoProto): number[] | undefined =>
  type?.tensorType?.shape?.dim.map(({ dimValue = 0 }) => Math.max(0, dimValue));

function shapedFor(input: ValueInfoProto, tensor: Tensor): Tensor {
  const sizes = declaredSizes(input) ?? tensor.shape;
  // Batches of one, stacked.
  const shape =
    tensor.shape.length === sizes.length + 1 && tensor.shape[1] === 1 ? tensor.shape.toSpliced(1, 1) : tensor.shape;
  const fits = shape.length === sizes.length && sizes.every((size, at) => at === 0 || size === 0 || size === shape[at]);
  if (fits && shape.length > 0 && !shape.includes(0, 1)) return viewed(tensor, shape);
  const expected = ['examples', ...sizes.slice(1).map((size) => size || 'any')].join(', ');
  const problem = `must have shape [${expected}], but have shape ${formatShape(tensor.shape)}`;
  throw new EinloomError('shape', `The calibration inputs for '${printable(input.name)}' ${problem}.`);
}

function typedFor({ name, type }: ValueInfoProto, { data, shape }: Tensor): Tensor {
  const element = typeOf(type?.tensorType?.elemType ?? 0);
  const Values = !isFloat(element) ? Int32Array : element === 'float64' ? Float64Array : Float32Array;
  const values = data instanceof Values ? data : new Values(data);
  const isSound = (at: number): boolean => (isFloat(element) ? Number.isFinite(values[at]) : values[at] === data[at]);
  const at = data.findIndex((_, place) => !isSound(place));
  if (at < 0) return { data: values, shape };
  const example = `example ${Math.floor(at / elementCount(shape.slice(1)))} holds ${data[at]}`;
  const kind = isFloat(element) ? 'finite' : 'integers';
  throw new EinloomError(
    'argument',
    `The calibration inputs for '${printable(name)}' must be ${kind}, but ${example}.`,
  );
}

/** A tensor for each input, in the graph's order. A lone tensor goes to a lone input, whatever its name. */
export function examplesFor(model: ModelProto, given: Tensor | Data): Tensor[] {
  const inputs = requiredInputs(model.graph);
  const isNamed =
    typeof given === 'object' &&
    given !== null &&
    !Array.isArray(given) &&
    !ArrayBuffer.isView(given.data) &&
    !ArrayBuffer.isView(given);
  const named = new Map<string, Tensor>(isNamed ? Object.entries(given) : [['', given as Tensor]]);
  const listed = (names: Iterable<string>): string => [...names].map((name) => `'${printable(name)}'`).join(', ');
  const tensors = inputs.map((input) => {
    const tensor = inputs.length === 1 && named.size === 1 ? [...named.values()][0] : named.get(input.name);
    if (tensor === undefined) {
      const found = isNamed ? `It has ${listed(named.keys()) || 'none'}` : 'It is one tensor, with no name';
      const wanted = listed(inputs.map(({ name }) => name));
      throw new EinloomError(
        'name',
        `The calibration data needs a tensor for each input of the model: ${wanted}. ${found}.`,
      );
    }
    checkPlainTensor(tensor, `The calibration data for '${printable(input.name)}'`);
    return typedFor(input, shapedFor(input, tensor));
  });
  exampleCount(Object.fromEntries(inputs.map(({ name }, at) => [printable(name), tensors[at]])));
  return tensors;
}

/** The share of examples that are blended with another. */
const BLENDED = 0.5;
/** The greatest share that the other has in a blend. */
const MAX_BLEND = 0.5;
/** The most that an image is moved along an axis, as a share of its size. */
const MAX_SHIFT = 0.06;

/**
 * Examples drawn at random, of which some are blends of two (Zhang et al., 2018), and `images` are moved a little. The
 * original gives the right outputs for any input, so this only has to keep near to the real ones. Integers cannot be
 * blended, so with those the examples are only drawn.
 */
export function augmented(data: Data, count: number, images: readonly string[], seed: number): Data {
  const random = createRandom(seed);
  const draw = (): Data => {
    const drawn = picked(
      data,
      Int32Array.from({ length: count }, () => random() * exampleCount(data)),
    );
    const moves = Array.from({ length: count }, () => [random(), random(), random()]);
    for (const name of images) move(drawn[name], moves);
    return drawn;
  };
  const first = draw();
  if (Object.values(data).some((tensor) => tensor.data instanceof Int32Array)) return first;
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
function move({ data, shape }: Tensor, moves: readonly number[][]): void {
  const spatial = shape.slice(2);
  const length = elementCount(shape.slice(2));
  for (let start = 0; start < data.length; start += length) {
    const draws = moves[Math.floor(start / (length * shape[1]))];
    const shift = spatial.reduce(
      (total, size, axis) => total * size + Math.round((2 * draws[axis % 3] - 1) * MAX_SHIFT * size),
      0,
    );
    data.subarray(start, start + length).copyWithin(Math.max(0, shift), Math.max(0, -shift));
  }
}
