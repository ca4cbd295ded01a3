/** Calibration inputs, checked against the inputs of a file's graph. */

import { EinloomError } from '../../base/errors.js';
import { elementCount, type Tensor } from '../../base/tensor.js';
import { viewed } from '../../decompose/diagram.js';
import { printable } from '../../io/bytes.js';
import { formatShape } from '../../ir/size.js';
import { type Data, exampleCount } from '../../nn/batches.js';
import { checkPlainTensor } from '../../ops/elements.js';
import { transpose } from '../../ops/rearrange.js';
import { requiredInputs } from '../graph.js';
import { declaredSizes, declaredType } from '../nodes.js';
import type { ModelProto, ValueInfoProto } from '../schema.js';
import { isFloat } from '../tensors.js';

export interface Examples {
  /** By the names of the inputs that vary, with the examples along the first axis. */
  readonly data: Data;
  /** The shapes of those inputs in one run of the graph, on as few examples as it takes. */
  readonly shapes: ReadonlyMap<string, readonly number[]>;
  /** How many that is. */
  readonly least: number;
  /** The other inputs, which are settings such as a sample rate. */
  readonly fixed: ReadonlyMap<string, Tensor>;
}

/** The first, but for a later input such as a recurrent state, whose first axis has a fixed size above 1. */
export function batchAxisOf(sizes: readonly number[], isFirstInput: boolean): number {
  return isFirstInput || sizes[0] < 2 ? 0 : Math.max(0, sizes.indexOf(0));
}

/** The tensor with its examples first, and the input's shape for `least` of them. */
function shapedFor(input: ValueInfoProto, tensor: Tensor, least: number, isFirstInput: boolean): [Tensor, number[]] {
  const sizes = declaredSizes(input) ?? tensor.shape;
  const axis = batchAxisOf(sizes, isFirstInput);
  const fits = (shape: readonly number[], free: number): boolean =>
    shape.length === sizes.length &&
    sizes.every((size, at) => at === free || size === shape[at] || (size === 0 && shape[at] > 0));
  if (sizes.length > 0 && fits(tensor.shape, axis)) {
    const order = [axis, ...[...sizes.keys()].toSpliced(axis, 1)];
    return [axis === 0 ? tensor : transpose(tensor, order), tensor.shape.with(axis, least)];
  }
  // Whole inputs of one example each, stacked.
  const [count, ...each] = tensor.shape;
  if (count && fits(each, -1) && least === 1)
    return [viewed(tensor, each[0] === 1 ? each.with(0, count) : tensor.shape), each];
  const expected = sizes.map((size, at) => (at === axis ? 'examples' : size || 'any')).join(', ');
  const problem = `must have shape [${expected}], but have shape ${formatShape(tensor.shape)}`;
  throw new EinloomError('shape', `The calibration inputs for '${printable(input.name)}' ${problem}.`);
}

function typedFor(input: ValueInfoProto, { data, shape }: Tensor): Tensor {
  const element = declaredType(input);
  const Values = !isFloat(element) ? Int32Array : element === 'float64' ? Float64Array : Float32Array;
  const values = data instanceof Values ? data : new Values(data);
  const isSound = (at: number): boolean => (isFloat(element) ? Number.isFinite(values[at]) : values[at] === data[at]);
  const at = data.findIndex((_, place) => !isSound(place));
  if (at < 0) return { data: values, shape };
  const example = `example ${Math.floor(at / elementCount(shape.slice(1)))} holds ${data[at]}`;
  const kind = isFloat(element) ? 'finite' : 'integers';
  throw new EinloomError(
    'argument',
    `The calibration inputs for '${printable(input.name)}' must be ${kind}, but ${example}.`,
  );
}

/** A lone tensor goes to a lone input, whatever its name. */
function tensorsFor(inputs: readonly ValueInfoProto[], given: Tensor | Data): Tensor[] {
  const isNamed =
    typeof given === 'object' &&
    given !== null &&
    !Array.isArray(given) &&
    !ArrayBuffer.isView(given.data) &&
    !ArrayBuffer.isView(given);
  const named = new Map<string, Tensor>(isNamed ? Object.entries(given) : [['', given as Tensor]]);
  const listed = (names: Iterable<string>): string => [...names].map((name) => `'${printable(name)}'`).join(', ');
  return inputs.map((input) => {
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
    return tensor;
  });
}

/** The one number that an input has for all examples, if the input takes only one. */
function settingOf(input: ValueInfoProto, { data }: Tensor): Tensor | undefined {
  const shape = declaredSizes(input);
  const isSetting = shape?.length === 0 ? data.every((value) => value === data[0]) : data.length === 1;
  return shape && isSetting && elementCount(shape) === 1 ? { data: data.slice(0, 1), shape } : undefined;
}

export function examplesFor(model: ModelProto, given: Tensor | Data): Examples {
  const inputs = requiredInputs(model.graph);
  const data = new Map<string, Tensor>();
  const shapes = new Map<string, number[]>();
  const fixed = new Map<string, Tensor>();
  let least = 0;
  for (const [at, tensor] of tensorsFor(inputs, given).entries()) {
    const input = inputs[at];
    const setting = inputs.length > 1 ? settingOf(input, tensor) : undefined;
    if (setting) {
      fixed.set(input.name, setting);
      continue;
    }
    least ||= declaredSizes(input)?.[0] || 1;
    const [examples, shape] = shapedFor(input, tensor, least, data.size === 0);
    data.set(input.name, typedFor(input, examples));
    shapes.set(input.name, shape);
  }
  exampleCount(Object.fromEntries([...data].map(([name, tensor]) => [printable(name), tensor])));
  return { data: Object.fromEntries(data), shapes, least, fixed };
}
