/** One step of training as one kernel: forward, loss, backward and optimizer, with all that changes held as state. */
import { gradient } from '../ir/autodiff.js';
import { cast, expanded, input } from '../ir/build.js';
import type { DType } from '../ir/dtype.js';
import { EinloomError } from '../ir/errors.js';
import type { InputNode, Node } from '../ir/node.js';
import type { Named, Program } from '../ir/program.js';
import { formatShape } from '../ir/size.js';
import { describeValue, dtypeOf } from '../ir/tensor.js';
import { add, div, maximum, mul, sqrt, square } from '../ops/elementwise.js';
import { sum } from '../ops/reduce.js';
import { Traced } from '../runtime/traced.js';
import type { Data } from './batches.js';
import { instantiate } from './graph.js';
import type { Model } from './model.js';
import type { Optimizer } from './optimizers.js';
import { STEP } from './scope.js';

export const RATE = 'nn:rate';

/**
 * Gives the scalar to minimise. `values` has the batch's data, and the model's outputs and activations; `parameters` is
 * there for penalties.
 */
export type Loss<Name extends string = string> = (
  values: Record<Name, Traced> & Record<string, Traced>,
  parameters: Record<string, Traced>,
) => Traced;

export interface StepOptions {
  readonly loss: Loss;
  readonly optimizer: Optimizer;
  readonly maxGradientNorm?: number;
}

const traced = (ends: readonly Named[]): Record<string, Traced> =>
  Object.fromEntries(ends.map(({ name, node }) => [name, new Traced(expanded(node))]));
const asNamed = (nodes: readonly InputNode[]): Named[] => nodes.map((node) => ({ name: node.name, node }));

function clipped(gradients: readonly Traced[], limit: number | undefined): readonly Traced[] {
  if (limit === undefined) return gradients;
  const norm = sqrt(gradients.map((slope) => sum(square(slope))).reduce((total, part) => add(total, part)));
  const factor = div(limit, maximum(norm, limit));
  return gradients.map((slope) => mul(slope, factor));
}

function checkNames(model: Model, batch: Data): void {
  const missing = model.inputs.find((name) => !Object.hasOwn(batch, name));
  if (missing !== undefined)
    throw new EinloomError('name', `The data has no '${missing}', which is an input of the model.`);
  const taken = [...model.outputs, ...model.activations, ...Object.keys(model.parameters)];
  const clash = Object.keys(batch).find((name) => taken.includes(name) && !model.inputs.includes(name));
  if (clash !== undefined)
    throw new EinloomError('name', `The data and the model both have a '${clash}'. Name the targets otherwise.`);
}

function scalarLoss(value: unknown): Node {
  if (value instanceof Traced && value.shape.length === 0) return value.node;
  const found = value instanceof Traced ? `shape ${formatShape(value.shape)}` : describeValue(value);
  throw new EinloomError('shape', `\`loss\` must give a traced scalar, but gave ${found}.`);
}

/** The program for batches like this one. Its one output is `loss`. */
export function stepProgram(model: Model, batch: Data, { loss, optimizer, maxGradientNorm }: StepOptions): Program {
  checkNames(model, batch);
  const data = Object.entries(batch).map(([name, value]) => input(name, value.shape, dtypeOf(value.data)));
  const [rate, step] = [input(RATE, []), input(STEP, [])];
  const own = model.contents.program.inputs.flatMap(({ name, shape, dtype, role }) =>
    role === 'input'
      ? []
      : input(name, shape, dtype, role === 'param' && model.frozen.includes(name) ? 'param' : 'state'),
  );
  const trained = own.filter(({ name }) => !model.frozen.includes(name));
  if (trained.length === 0) throw new EinloomError('argument', 'The model has no parameter that is not frozen.');
  const forward = instantiate(
    model.contents.program,
    new Map([...data, ...own].map((node) => [node.name, node])),
    step,
  );
  const total = scalarLoss(loss(traced([...asNamed(data), ...forward.outputs]), traced(asNamed(own))));
  const gradients = clipped(
    gradient(total, trained).map((node) => new Traced(node)),
    maxGradientNorm,
  );

  const slots = trained.map(({ name, shape, dtype }) =>
    optimizer.slots.map((slot) => input(`${name}:${slot}`, shape, dtype, 'state')),
  );
  const updates = trained.flatMap((node, at) => {
    const old = { parameter: new Traced(node), slots: slots[at].map((slot) => new Traced(slot)) };
    const next = optimizer.update(old, gradients[at], { rate: new Traced(rate), step: new Traced(step) });
    const values = [...next.slots, next.parameter];
    return [...slots[at], node].map(({ name, dtype }, k) => ({ name, node: cast(values[k].node, dtype as DType) }));
  });
  return {
    inputs: [...data, rate, step, ...own, ...slots.flat()],
    outputs: [{ name: 'loss', node: total }],
    updates: [...updates, ...forward.updates],
  };
}
