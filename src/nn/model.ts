import { alternatives, EinloomError, suggestion } from '../base/errors.js';
import { asTensors, type TensorLike } from '../base/foreign.js';
import { INSPECT } from '../base/inspect.js';
import { checkCount, checkOptions } from '../base/options.js';
import { describeValue, elementCount, notReal, type ReadonlyStoredTensor, type Tensor } from '../base/tensor.js';
import { bytesOf } from '../decompose/factorized.js';
import type { InputNode, Node } from '../ir/node.js';
import { isComplex } from '../ir/node.js';
import { printSpec } from '../ir/notation/print.js';
import { inputsOf, nodesOf, type Program } from '../ir/program.js';
import { checkValue, type NamedValues, pick } from '../runtime/checks.js';
import { type CompileOptions, checkCompileOptions, compileProgram } from '../runtime/compile.js';
import { byName, type Kernel } from '../runtime/kernel.js';
import { apply, type Result, type Value } from '../runtime/trace/lift.js';
import { boundInputs, endNamed, givenInputs, instantiate, nodesAt, parametersOf } from './graph.js';
import { type InferenceOptions, inferenceProgram, multiplyAddsOf } from './inference.js';
import { type ActivationKind, activationName, type Layer } from './layer.js';
import type { Parameter } from './scope.js';
import type { ModelSource } from './source.js';
import { summaryOf } from './summary.js';

/** Where `fit` left off. */
export interface TrainingState {
  /** The optimizer's name. */
  readonly optimizer: string;
  /** How many steps have been taken. */
  readonly step: number;
  /** The optimizer's own tensors, by names such as `hidden.weight:mean`. */
  readonly slots: Readonly<Record<string, Tensor>>;
}

/** A model's size and cost. */
export interface Counts {
  /** The elements of the parameters that train. */
  readonly parameters: number;
  /** Those of the others, running statistics included. */
  readonly frozen: number;
  /** The size of all the parameters' data. */
  readonly bytes: number;
  /** In the sums of one run, in the order that has the fewest, with nothing computed ahead. */
  readonly multiplyAdds: number;
}

/** Where a model runs, as for `compile`. */
export type TargetOptions = Pick<CompileOptions, 'backend' | 'device' | 'tuning' | 'threads'>;
export const TARGET_OPTIONS = ['backend', 'device', 'tuning', 'threads'];

export const targetOf = ({ backend, device, tuning, threads }: TargetOptions): TargetOptions => ({
  backend,
  device,
  tuning,
  threads,
});

/** @internal The data that defines a model, and that a saved model holds. */
export interface ModelContents {
  /** Its outputs are the model's outputs and its activations. Running statistics are its state. */
  readonly program: Program;
  readonly outputs: readonly string[];
  readonly parameters: Readonly<Record<string, Parameter>>;
  readonly frozen: readonly string[];
  readonly layers: readonly Omit<Layer, 'parameters'>[];
  readonly training?: TrainingState;
  readonly source?: ModelSource;
}

/** Gives each model an id, which keys its cached kernels. */
let modelCount = 0;

/** Batches, optimizers and methods of compression work on real numbers, so complex ones stay inside a model. */
function checkRealEnds({ program, outputs }: ModelContents): void {
  const ends = [
    ...program.inputs.map((node) => ({ name: node.name, node })),
    ...outputs.map((name) => endNamed(program, name)),
  ];
  const complex = ends.find(({ node }) => isComplex(node));
  if (complex) throw notReal(`The model's '${complex.name}'`, complex.node.dtype);
}

/**
 * A neural network: a program with named parameters. It comes from `createModel`, `readModel` or `readOnnx`, and never
 * changes: training and restructuring give new models.
 *
 * @example
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 2 }) }), { inputs: { x: [1, 8] } });
 * Object.keys(model.parameters); // => ['fc.weight', 'fc.bias']
 * model.apply({ x: ones([1, 8]) }).y.shape; // => [1, 2]
 */
export class Model<Input extends string = string, Output extends string = string> {
  /** The names of its inputs. */
  readonly inputs: readonly Input[];
  /** The names of its outputs. */
  readonly outputs: readonly Output[];
  /**
   * The inner values that can be read: those exposed, and each layer's `:input`, `:product`, `:output` and `:weight`.
   */
  readonly activations: readonly string[];
  /** By name, with the running statistics. Models share these tensors, so do not write to them. */
  readonly parameters: Readonly<Record<string, Parameter>>;
  /** The parameters that `fit` takes no gradient for. */
  readonly frozen: readonly string[];
  /** The dense, convolution and embedding layers, in the order of their first use. */
  readonly layers: readonly Layer[];
  /** Where `fit` left off, if the model has been trained. */
  readonly training?: TrainingState;
  /** @internal */
  readonly contents: ModelContents;
  readonly #id = modelCount++;

  /** @internal */
  constructor(contents: ModelContents) {
    const { program, outputs, layers } = contents;
    checkRealEnds(contents);
    const bound = boundInputs(program);
    const values = pick(bound, contents.parameters, 'param', true, 'model').map((value, at) =>
      checkValue(value, bound[at], 'param'),
    );
    const canTrain = ({ name, role, dtype }: InputNode): boolean =>
      role === 'param' && /^f(32|64)$/.test(dtype) && !contents.frozen.includes(name);
    this.contents = contents;
    this.inputs = givenInputs(program).map(({ name }) => name as Input);
    this.outputs = outputs.map((name) => endNamed(program, name).name as Output);
    this.activations = program.outputs.map(({ name }) => name).filter((name) => !outputs.includes(name));
    this.parameters = Object.freeze(byName(bound, values));
    this.frozen = bound.flatMap((node) => (canTrain(node) ? [] : node.name));
    this.layers = layers.map((layer) => ({ ...layer, parameters: parametersOf(program, layer) }));
    if (contents.training) this.training = contents.training;
  }

  /** The program, as a spec. */
  get spec(): string {
    return printSpec(this.contents.program);
  }

  /**
   * A model with other values for some parameters, or with another list of frozen ones. The training state is not kept.
   *
   * @param changes New `parameters` by name, and the names that are `frozen`. One of those also stands for all that
   *   begin with it and a dot.
   */
  with(changes: {
    parameters?: Record<string, TensorLike | ReadonlyStoredTensor>;
    frozen?: readonly string[];
  }): Model<Input, Output> {
    checkOptions(changes, ['parameters', 'frozen'], 'with');
    const names = Object.keys(this.parameters);
    const frozen = changes.frozen?.flatMap((prefix) => {
      const found = names.filter((name) => name === prefix || name.startsWith(`${prefix}.`));
      if (found.length > 0) return found;
      throw new EinloomError(
        'name',
        `The model has no parameter or layer '${prefix}'.${suggestion(prefix, [...names, ...this.layers.map(({ name }) => name)])}`,
      );
    });
    return new Model({
      ...this.contents,
      parameters: { ...this.parameters, ...asTensors(changes.parameters ?? {}, (name) => `Param '${name}'`) },
      frozen: frozen ?? this.frozen,
      training: undefined,
    });
  }

  /**
   * A kernel that predicts, with the parameters bound.
   *
   * @param options The back end, and the batch size to plan for.
   */
  compile(options?: TargetOptions & Omit<InferenceOptions, 'outputs'>): Promise<Kernel<Input, Output, never, never>>;
  /**
   * A kernel that gives the chosen outputs and activations, with the parameters bound.
   *
   * @param options The names of the `outputs`, the back end, and the batch size to plan for.
   */
  compile<Name extends string>(
    options: TargetOptions & InferenceOptions & { outputs: readonly Name[] },
  ): Promise<Kernel<Input, Name, never, never>>;
  async compile(options: TargetOptions & InferenceOptions = {}): Promise<Kernel<Input, string, never, never>> {
    checkOptions(options, [...TARGET_OPTIONS, 'outputs', 'batchSize', 'rebuildWeights'], 'compile');
    return this.compileFor(undefined, options);
  }

  /** @internal `runs` is how often the kernel will run, if that is known. */
  async compileFor(
    runs: number | undefined,
    options: TargetOptions & InferenceOptions,
  ): Promise<Kernel<Input, string, never, never>> {
    const { outputs, batchSize, rebuildWeights, ...target } = options;
    checkCompileOptions(target);
    const { program, params } = this.inference({ outputs, batchSize, rebuildWeights, runs });
    return compileProgram(program, { ...target, params });
  }

  /**
   * Predicts as an op does: at once on tensors, and as part of the program on traced values, as for a teacher in a
   * loss.
   *
   * @param inputs A value for each input, by name.
   * @param options `outputs` names what to give, and may name activations.
   */
  apply<T extends Value, Name extends string = Output>(
    inputs: Record<Input, T>,
    options: { outputs?: readonly Name[] } = {},
  ): Record<Name, Result<T>> {
    checkOptions(options, ['outputs'], 'apply');
    const given = pick(givenInputs(this.contents.program), inputs as NamedValues, 'input', true, 'model') as T[];
    return this.evaluate(options.outputs ?? this.outputs, this.inputs, given) as Record<Name, Result<T>>;
  }

  /**
   * The whole weight of a layer, whatever its structure.
   *
   * @param layer The layer's name.
   */
  weight(layer: string): Tensor {
    return Object.values(this.evaluate([activationName(layerNamed(this, layer).name, 'weight')], [], []))[0] as Tensor;
  }

  /**
   * Its size, and the cost of a batch.
   *
   * @param options `batchSize` is 1 by default, if the batch is open.
   */
  count(options: { batchSize?: number } = {}): Counts {
    checkOptions(options, ['batchSize'], 'count');
    const entries = Object.entries(this.parameters);
    const elements = (isFrozen: boolean): number =>
      entries.reduce(
        (total, [name, { shape }]) => total + (this.frozen.includes(name) === isFrozen ? elementCount(shape) : 0),
        0,
      );
    const { program } = this.inference({ batchSize: options.batchSize ?? 1, rebuildWeights: false });
    const bytes = entries.reduce((total, [, value]) => total + bytesOf(value), 0);
    return { parameters: elements(false), frozen: elements(true), bytes, multiplyAdds: multiplyAddsOf(program) };
  }

  /** Its inputs and outputs, a row for each layer, and its size. `console.log` shows the same in Node. */
  toString(): string {
    return summaryOf(this, this.contents.program);
  }

  /** @internal */
  [INSPECT](depth: number): string {
    return depth < 0 ? '[Model]' : this.toString();
  }

  /** @internal */
  inference(options: InferenceOptions & { runs?: number }): { program: Program; params: Record<string, Parameter> } {
    checkCount(options.batchSize, 1, 'batchSize');
    const program = inferenceProgram(this.contents.program, this.layers, {
      ...options,
      outputs: options.outputs ?? this.outputs,
    });
    return {
      program,
      params: Object.fromEntries(inputsOf(program, 'param').map(({ name }) => [name, this.parameters[name]])),
    };
  }

  private evaluate(
    names: readonly string[],
    inputNames: readonly string[],
    inputs: readonly Value[],
  ): Record<string, Result<Value>> {
    const program = {
      ...this.contents.program,
      outputs: names.map((name) => endNamed(this.contents.program, name)),
      updates: [],
    };
    const used = new Set(nodesOf(program));
    const params = boundInputs(program).flatMap((node) => (used.has(node) ? node.name : []));
    const order = [...inputNames, ...params];
    const results = apply(
      {
        key: `model${this.#id}${JSON.stringify(names)}`,
        build: (...nodes) =>
          instantiate(program, new Map(order.map((name, at) => [name, nodes[at]]))).outputs.map(({ node }) => node),
      },
      [...inputs, ...params.map((name) => this.parameters[name])],
    );
    return Object.fromEntries(names.map((name, at) => [name, results[at]]));
  }
}

export function checkIsModel(caller: string, model: unknown): void {
  if (!(model instanceof Model))
    throw new EinloomError('argument', `${caller} takes a model, but was given ${describeValue(model)}.`);
}

export function layerNamed({ layers }: Pick<Model, 'layers'>, name: string): Layer {
  const layer = layers.find((candidate) => candidate.name === name);
  if (layer) return layer;
  const names = layers.map((other) => other.name);
  throw new EinloomError('name', `The model has no layer '${name}'.${alternatives(name, names, 'layers')}`);
}

/** The only batch size that a model takes, if it did not leave that open. */
export function fixedBatchOf(model: Model): number | undefined {
  const size = givenInputs(model.contents.program)[0]?.shape[0];
  return typeof size === 'number' ? size : undefined;
}

/** Refuses a number of examples that a model of a fixed batch size cannot take all of. */
export function checkWholeBatches(model: Model, count: number): void {
  const fixed = fixedBatchOf(model);
  if (fixed && count % fixed !== 0) {
    const remedy = 'To take any number, make its batch an open `dim`';
    throw new EinloomError(
      'shape',
      `The model takes batches of exactly ${fixed}, but there are ${count} examples. ${remedy}.`,
    );
  }
}

/** The nodes of a layer's activations at a point, in the model's own program. */
export const pointsOf = (model: Model, layer: Layer, point: ActivationKind): Node[] =>
  nodesAt(model.contents.program, layer, point);
