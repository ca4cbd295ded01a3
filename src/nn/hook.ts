/**
 * How a method takes part in the steps of `fit`. A step must depend only on its `TrainingStep` and on the hook's
 * memory, since `fit` takes steps again to recover from a divergence.
 */
import type { Tensor } from '../base/tensor.js';
import type { InputType } from '../runtime/trace/trace.js';
import type { Traced } from '../runtime/trace/traced.js';
import type { Data } from './batches.js';
import type { Model } from './model.js';

export type Tensors = Record<string, Tensor>;
export type TracedValues = Record<string, Traced>;

/** The step's program while it is being traced. */
export interface StepTrace {
  /** The batch, the hook's inputs and state, and the model's outputs and activations. */
  readonly values: TracedValues;
  readonly parameters: TracedValues;
  /** The model's outputs and activations once more, with other values for some of its inputs or parameters. */
  rerun(changes: TracedValues): TracedValues;
}

/** Traces gradients for the hook, from `values` and the loss's gradient for any of them. `maxGradientNorm` holds. */
export type Gradients = (values: TracedValues, gradientFor: (value: Traced) => Traced) => TracedValues;

/** What the hook's program adds to that of a plain step. */
export interface StepExtension {
  /** What the hook feeds to each run. Sizes may be open. The model gets those that are inputs of its own. */
  readonly inputs?: Readonly<Record<string, InputType>>;
  /** The first values of tensors that stay in the kernel, and change only by `write`. */
  readonly state?: Readonly<Tensors>;
  /** A scalar that is added to the loss. */
  penalty?(trace: StepTrace): Traced;
  /** What `descend` gives. */
  readonly gradients?: Gradients;
  /** What `probe` gives. */
  readonly probes?: Gradients;
}

/** One step of training. A value that is not finite never reaches the hook: it ends the training. */
export interface TrainingStep {
  /** From 0, in this call of `fit`. */
  readonly number: number;
  readonly total: number;
  /** The learning rate. */
  readonly rate: number;
  /** The next step overwrites it. */
  readonly batch: Data;
  /** A copy of the parameters that change, the optimizer's slots and the hook's state. */
  read(): Promise<Tensors>;
  /** Overwrites some of those. */
  write(values: Tensors): void;
  /** Evaluates the loss on the batch, and changes nothing. It needs `probes`. */
  probe(inputs?: Tensors): Promise<Tensors>;
  /** The ordinary step, whose loss is the one reported. The hook calls it once. */
  descend(inputs?: Tensors): Promise<Tensors>;
}

export interface Hook<Memory = void> extends StepExtension {
  /** What the hook carries from step to step, as it is before the first. It is replaced, and never written to. */
  readonly memory?: Memory;
  /** Takes a step, and gives the next memory. */
  step(step: TrainingStep, memory: Memory): Promise<Memory>;
  /** The model to hand back, after the last step or a divergence. By default, the one that trains. */
  finish?(model: Model, memory: Memory): Model | Promise<Model>;
}
