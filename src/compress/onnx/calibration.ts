/** A model that can be run on its calibration inputs, and those inputs in three parts. */

import { EinloomError } from '../../base/errors.js';
import { dtypeOf, type Tensor } from '../../base/tensor.js';
import { type Data, exampleOrder, picked } from '../../nn/batches.js';
import { createModel } from '../../nn/create.js';
import type { Model } from '../../nn/model.js';
import type { Net } from '../../nn/net.js';
import { requiredInputs } from '../../onnx/graph.js';
import type { ModelProto } from '../../onnx/schema.js';
import { isFloat } from '../../onnx/tensors.js';
import type { InputType } from '../../runtime/trace/trace.js';
import type { Traced } from '../../runtime/trace/traced.js';
import { declaredSizes, examplesFor } from './examples.js';
import { ImportedGraph } from './imported.js';
import type { ValueShapes } from './shapes.js';
import { type Signal, signalsOf } from './signals.js';

/** The most examples in a batch. */
const MAX_BATCH = 32;
/** The most numbers that the inputs of a batch may hold. */
const MAX_BATCH_VALUES = 2 ** 19;
/** The share of the inputs that serves only for the report. */
const HELD_BACK = 0.1;
/** The share of the inputs that chooses between the distilled model and the undistilled one. */
const CHOOSING = 0.05;
const WAY_OUT =
  'Leave out the calibration inputs: without them the graph is not run, and any operator is kept as it is.';

/** Throws an error again. If a run looked up a position that a table lacks, it names the inputs as the cause. */
export function rethrowForInputs(cause: unknown): never {
  if (!(cause instanceof EinloomError) || cause.code !== 'index') throw cause;
  const problem = 'The calibration inputs lead to an id that the model does not have.';
  throw new EinloomError('index', `${problem} ${cause.message}`, { cause });
}

export class Calibration {
  /** The shapes of the graph's inputs, for the least batch that it takes. */
  readonly inputShapes: ValueShapes;
  readonly signals: readonly Signal[];
  readonly imported: ImportedGraph;
  readonly batchSize: number;
  /** How many of the graph's own batches that is. */
  readonly batches: number;
  /** Each has whole batches, but for the first. Their tensors are `input0`, `input1` and so on. */
  readonly parts: Readonly<Record<'fitted' | 'choosing' | 'heldBack', Data>>;
  /** The tensors that go straight into a convolution. */
  readonly images: readonly string[];
  private readonly examples: readonly Tensor[];

  constructor(
    private readonly proto: ModelProto,
    given: Tensor | Data,
    private readonly options: { name?: string; seed?: number },
  ) {
    const inputs = requiredInputs(proto.graph);
    this.examples = examplesFor(proto, given);
    const count = this.examples[0].shape[0];
    const least = declaredSizes(inputs[0])?.[0] || 1;
    if (count < 3 * least) {
      const uses = 'some to fit, some to choose by and some to hold back';
      throw new EinloomError('shape', `Calibration needs ${3 * least} examples or more, ${uses}, but has ${count}.`);
    }
    this.inputShapes = new Map(inputs.map(({ name }, at) => [name, this.examples[at].shape.with(0, least)]));
    const all = signalsOf(proto);
    const whole = this.importFor(all);
    this.signals = all.filter(({ value }) => isFloat(whole.types.get(value)));
    if (this.signals.length === 0)
      throw new EinloomError('unsupported', `The model has no output of floats to compare. ${WAY_OUT}`);
    this.imported = this.signals.length === all.length ? whole : this.importFor(this.signals);
    const each = Math.max(...this.examples.map(({ data }) => data.length)) / count;
    this.batchSize = least * Math.max(1, Math.floor(Math.min(MAX_BATCH, count / 10, MAX_BATCH_VALUES / each) / least));
    this.batches = this.batchSize / least;
    this.parts = this.split(count);
    const convolved = proto.graph.node.flatMap(({ opType, input }) => (opType === 'Conv' ? input[0] : []));
    this.images = inputs.flatMap(({ name }, at) => (convolved.includes(name) ? `input${at}` : []));
  }

  /** A model of one batch of the inputs, and of any `others`. */
  model(
    build: (inputs: Traced[], net: Net, all: Record<string, Traced>) => Record<string, Traced>,
    others: Data = {},
  ): Model {
    const types = Object.entries({ ...this.parts.fitted, ...others }).map(([name, { data, shape }]) => [
      name,
      { shape: shape.with(0, this.batchSize), dtype: dtypeOf(data) } as InputType,
    ]);
    const ordered = (all: Record<string, Traced>): Traced[] => this.examples.map((_, at) => all[`input${at}`]);
    return createModel((all, net) => build(ordered(all), net, all), { inputs: Object.fromEntries(types) });
  }

  private importFor(signals: readonly Signal[]): ImportedGraph {
    try {
      return new ImportedGraph(
        this.proto,
        this.inputShapes,
        signals.map(({ value }) => value),
        this.options.name,
      );
    } catch (cause) {
      if (!(cause instanceof EinloomError)) throw cause;
      throw new EinloomError(cause.code, `${cause.message} ${WAY_OUT}`, { cause });
    }
  }

  private split(count: number): Calibration['parts'] {
    const order = exampleOrder(count, this.options.seed ?? 0);
    const [held, choosing] = [HELD_BACK, CHOOSING].map(
      (share) => this.batchSize * Math.max(1, Math.round((share * count) / this.batchSize)),
    );
    const data = Object.fromEntries(this.examples.map((tensor, at) => [`input${at}`, tensor]));
    return {
      heldBack: picked(data, order.subarray(0, held)),
      choosing: picked(data, order.subarray(held, held + choosing)),
      fitted: picked(data, order.subarray(held + choosing)),
    };
  }
}
