/**
 * Traces one step of training as one program: the model, the loss, its gradients and the optimizer's update. The batch
 * and the learning rate are inputs. Trained parameters and the optimizer's slots are state, so they stay in the kernel
 * from step to step, and only the loss and the metrics come out.
 */

import type { DType } from '../base/dtype.js';
import { EinloomError, suggestion } from '../base/errors.js';
import { describeValue, dtypeOf } from '../base/tensor.js';
import { gradientsOf } from '../ir/autodiff.js';
import { cast, expanded, input } from '../ir/build.js';
import type { InputNode, Node } from '../ir/node.js';
import type { Named, Program } from '../ir/program.js';
import { formatShape } from '../ir/size.js';
import { add, div, maximum, mul, sqrt, square } from '../ops/elementwise.js';
import { norm } from '../ops/reduce.js';
import { addAll } from '../ops/totals.js';
import { declareAll } from '../runtime/trace/trace.js';
import { Traced } from '../runtime/trace/traced.js';
import type { Data } from './batches.js';
import { instantiate } from './graph.js';
import type { Gradients, StepExtension, TracedValues } from './hook.js';
import type { Model } from './model.js';
import type { Optimizer } from './optimizers.js';
import { STEP } from './scope.js';
import { metricOutput } from './scores.js';

export const RATE = 'nn:rate';

/**
 * Gives the scalar to minimize. `values` has the batch's data, and the model's outputs and activations; `parameters` is
 * there for penalties.
 */
export type Loss<Name extends string = string> = (
  values: Record<Name, Traced> & Record<string, Traced>,
  parameters: Record<string, Traced>,
) => Traced;

export interface ScoreOptions {
  readonly loss: Loss;
  readonly metrics?: Readonly<Record<string, Loss>>;
}

export const metricNames = ({ metrics = {} }: ScoreOptions): string[] => Object.keys(metrics);

export interface StepOptions extends ScoreOptions {
  readonly optimizer: Optimizer;
  readonly maxGradientNorm?: number;
}

const traced = (ends: readonly Named[]): Record<string, Traced> =>
  Object.fromEntries(ends.map(({ name, node }) => [name, new Traced(expanded(node))]));
const asNamed = (nodes: readonly InputNode[]): Named[] => nodes.map((node) => ({ name: node.name, node }));

/** Scales the gradients down together, so that their joint norm is at most `limit`. */
function clipped(gradients: readonly Traced[], limit = Infinity): readonly Traced[] {
  if (limit === Infinity || gradients.length === 0) return gradients;
  // Gradients that need clipping may be too large to square, so their norms are taken relative to the greatest.
  const norms = gradients.map((gradient) => norm(gradient));
  const unit = norms.reduce((most, each) => maximum(most, each), maximum(norms[0], limit));
  const length = sqrt(addAll(norms.map((each) => square(div(each, unit)))));
  const factor = div(div(limit, unit), maximum(length, 1));
  return gradients.map((gradient) => mul(gradient, factor));
}

function checkNames(model: Model, batch: Data, fed: readonly InputNode[]): void {
  const missing = model.inputs.find((name) => !Object.hasOwn(batch, name) && !fed.some((node) => node.name === name));
  if (missing !== undefined)
    throw new EinloomError('name', `The data has no '${missing}', which is an input of the model.`);
  const taken = [...model.outputs, ...model.activations, ...Object.keys(model.parameters)];
  const clash = Object.keys(batch).find((name) => taken.includes(name) && !model.inputs.includes(name));
  if (clash !== undefined)
    throw new EinloomError('name', `The data and the model both have a '${clash}'. Name the targets otherwise.`);
}

/** A loss may read a name that is absent. If it then fails, that is the likely cause. */
function tracedLoss(loss: Loss, values: TracedValues, parameters: TracedValues, title: string): unknown {
  let absent: string | undefined;
  const get = (known: TracedValues, name: string | symbol): unknown => {
    if (typeof name === 'string' && !(name in known)) absent = name;
    return Reflect.get(known, name);
  };
  try {
    return loss(new Proxy(values, { get }), parameters);
  } catch (cause) {
    if (absent === undefined) throw cause;
    const problem = `${title} reads '${absent}', which neither the data nor the model has.`;
    throw new EinloomError('name', problem + suggestion(absent, Object.keys(values)), { cause });
  }
}

function scalarLoss(loss: Loss, values: TracedValues, parameters: TracedValues, title = '`loss`'): Node {
  const value = tracedLoss(loss, values, parameters, title);
  if (value instanceof Traced && value.shape.length === 0) return value.node;
  const found = value instanceof Traced ? `shape ${formatShape(value.shape)}` : describeValue(value);
  throw new EinloomError('shape', `${title} must give a traced scalar, but gave ${found}.`);
}

function metricOutputs({ metrics = {} }: ScoreOptions, values: TracedValues, parameters: TracedValues): Named[] {
  return Object.entries(metrics).map(([name, metric]) => ({
    name: metricOutput(name),
    node: scalarLoss(metric, values, parameters, `The metric '${name}'`),
  }));
}

/** The model's parameters. Those that change are state. */
function ownInputs({ contents, frozen }: Model): InputNode[] {
  return contents.program.inputs.flatMap(({ name, shape, dtype, role }) =>
    role === 'input' ? [] : input(name, shape, dtype, role === 'param' && frozen.includes(name) ? 'param' : 'state'),
  );
}

const inputsFor = (batch: Data): InputNode[] =>
  Object.entries(batch).map(([name, value]) => input(name, value.shape, dtypeOf(value.data)));

/** The program that gives the loss and the metrics of batches like this one, as the model predicts. */
export function scoringProgram(model: Model, batch: Data, options: ScoreOptions): Program {
  checkNames(model, batch, []);
  const data = inputsFor(batch);
  const own = ownInputs(model).map(({ name, shape, dtype }) => input(name, shape, dtype, 'param'));
  const inputs = [...data, ...own];
  const forward = instantiate(model.contents.program, new Map(inputs.map((node) => [node.name, node])));
  const values = traced([...asNamed(data), ...forward.outputs]);
  const parameters = traced(asNamed(own));
  const loss = { name: 'loss', node: scalarLoss(options.loss, values, parameters) };
  return { inputs, outputs: [loss, ...metricOutputs(options, values, parameters)], updates: [] };
}

/** Traces a loss on batches like this one, for the errors that a step would meet. */
export function checkLoss(model: Model, batch: Data, loss: Loss): void {
  scoringProgram(model, batch, { loss });
}

/** The optimizer's slots for one parameter, and the next values of them and of it. */
function descentOf(
  node: InputNode,
  gradient: Traced,
  optimizer: Optimizer,
  now: { rate: Traced; step: Traced },
): { slots: InputNode[]; updates: Named[] } {
  const slots = optimizer.slots.map((slot) => input(`${node.name}:${slot}`, node.shape, node.dtype, 'state'));
  const old = { parameter: new Traced(node), slots: slots.map((slot) => new Traced(slot)) };
  const next = optimizer.update(old, gradient, now);
  const values = [...next.slots, next.parameter];
  const updates = [...slots, node].map(({ name, dtype }, k) => ({ name, node: cast(values[k].node, dtype as DType) }));
  return { slots, updates };
}

/**
 * The programs for batches like this one: the step, and one that changes nothing if the extension has `probes`. Their
 * outputs are `loss` and the extension's gradients, and for the step the metrics.
 */
export function stepPrograms(
  model: Model,
  batch: Data,
  options: StepOptions,
  extension: StepExtension = {},
): { descent: Program; probe?: Program } {
  const { loss, optimizer, maxGradientNorm } = options;
  const fed = declareAll({ inputs: extension.inputs, state: extension.state });
  checkNames(model, batch, fed);
  const data = [...inputsFor(batch), ...fed];
  const rate = input(RATE, []);
  const step = input(STEP, []);
  const own = ownInputs(model);
  const trained = own.filter(({ name }) => !model.frozen.includes(name));
  if (trained.length === 0 && !extension.gradients)
    throw new EinloomError('argument', 'The model has no parameter that is not frozen.');

  const forwardWith = (changes: TracedValues): Omit<Program, 'inputs'> => {
    const given = new Map<string, Node>([...data, ...own].map((node) => [node.name, node]));
    for (const [name, { node }] of Object.entries(changes)) given.set(name, node);
    return instantiate(model.contents.program, given, step);
  };
  const forward = forwardWith({});
  const values = traced([...asNamed(data), ...forward.outputs]);
  const parameters = traced(asNamed(own));
  const task = scalarLoss(loss, values, parameters);
  const penalty = extension.penalty?.({ values, parameters, rerun: (changes) => traced(forwardWith(changes).outputs) });
  const total = penalty ? add(new Traced(task), penalty).node : task;

  const backward = gradientsOf(total);
  const gradientFor = ({ node }: Traced): Traced => new Traced(backward(node));
  /** The gradients of these parameters, and the outputs with those that the extension wants, all clipped together. */
  const differentiate = (nodes: readonly Node[], wanted?: Gradients): [readonly Traced[], Named[]] => {
    const extra = Object.entries(wanted?.(values, gradientFor) ?? {});
    const all = [...nodes.map((node) => gradientFor(new Traced(node))), ...extra.map(([, gradient]) => gradient)];
    const clippedGradients = clipped(all, maxGradientNorm);
    const outputs = extra.map(([name], at) => ({ name, node: clippedGradients[nodes.length + at].node }));
    return [clippedGradients, [{ name: 'loss', node: total }, ...outputs]];
  };
  const [gradients, outputs] = differentiate(trained, extension.gradients);
  const inputs = [...data, rate, step, ...own];
  const now = { rate: new Traced(rate), step: new Traced(step) };
  const descents = trained.map((node, at) => descentOf(node, gradients[at], optimizer, now));
  return {
    descent: {
      inputs: [...inputs, ...descents.flatMap(({ slots }) => slots)],
      outputs: [...outputs, ...metricOutputs(options, values, parameters)],
      updates: [...descents.flatMap(({ updates }) => updates), ...forward.updates],
    },
    probe: extension.probes && { inputs, outputs: differentiate([], extension.probes)[1], updates: [] },
  };
}
