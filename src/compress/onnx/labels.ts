/** Labels, checked against the calibration inputs and the model's first output. */

import { EinloomError } from '../../base/errors.js';
import { checkTensor, dtypeOf, elementCount, type Tensor } from '../../base/tensor.js';
import { viewed } from '../../decompose/diagram.js';
import { input } from '../../ir/build.js';
import { formatShape, sameShape } from '../../ir/size.js';
import { type Data, exampleCount } from '../../nn/batches.js';
import { endNamed, instantiate } from '../../nn/graph.js';
import { scoresName } from '../../nn/layer.js';
import { fixedBatchOf, type Model } from '../../nn/model.js';
import { cast } from '../../ops/elementwise.js';
import { LABELS } from '../steps/labels.js';
import { signalsOf } from '../steps/signals.js';
import { channelsLast } from './model.js';

/** That of the signal for all the examples. */
function shapeOf(model: Model, signal: string, data: Data): number[] {
  const batch = fixedBatchOf(model) ?? exampleCount(data);
  const given = model.inputs.map((name) => input(name, data[name].shape.with(0, batch), dtypeOf(data[name].data)));
  const ends = instantiate(model.contents.program, new Map(given.map((node) => [node.name, node])));
  const shape = endNamed({ inputs: [], ...ends }, signal).node.shape as number[];
  if (shape[0] === batch) return shape.with(0, exampleCount(data));
  throw new EinloomError('unsupported', 'Labels need a first output that has the examples along its first axis.');
}

function checkEach({ data, shape }: Tensor, rule: string, isSound: (value: number) => boolean): void {
  const at = data.findIndex((value) => !isSound(value));
  if (at < 0) return;
  const example = `example ${Math.floor(at / elementCount(shape.slice(1)))} has ${data[at]}`;
  throw new EinloomError('argument', `The labels must be ${rule}, but ${example}.`);
}

/** The data with the labels, if there are any. Their shape tells whether they are classes or targets. */
export function labeled(model: Model, data: Data, given: Tensor | undefined): Data {
  if (given === undefined) return data;
  checkTensor(given, 'The labels');
  const count = exampleCount(data);
  if (given.shape[0] !== count)
    throw new EinloomError('shape', `There are ${given.shape[0] ?? 'no'} labels for ${count} calibration inputs.`);
  const [signal] = signalsOf(model);
  const shape = shapeOf(model, signal, data);
  const floats = cast(given, 'f32');
  const labels = floats.shape.length === shape.length ? channelsLast(floats) : floats;
  const fits = (wanted: number[]): boolean =>
    sameShape(...([labels.shape, wanted].map((sizes) => sizes.filter((size) => size > 1)) as [number[], number[]]));
  if (fits(shape)) {
    if (signal.endsWith(scoresName(''))) checkEach(labels, 'probabilities', (value) => value >= 0 && value <= 1);
    else checkEach(labels, 'finite', Number.isFinite);
    return { ...data, [LABELS]: viewed(labels, shape) };
  }
  const rows = shape.slice(0, -1);
  if (!fits(rows)) {
    const expected = `${formatShape(rows)} as classes, or that of the first output as targets`;
    throw new EinloomError('shape', `The labels must have shape ${expected}, but have ${formatShape(given.shape)}.`);
  }
  const classes = shape[rows.length];
  checkEach(labels, `classes from 0 to ${classes - 1}`, (k) => Number.isInteger(k) && k >= 0 && k < classes);
  return { ...data, [LABELS]: viewed(cast(labels, 'i32'), rows) };
}
