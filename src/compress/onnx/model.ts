/**
 * A file as a `Model` whose layers are its weights, wherever and however often its nodes read them. With examples the
 * model also runs the graph. Without them it has no outputs, and the graph may hold operators that cannot be imported.
 */

import type { DType } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import { dtypeOf, type Tensor } from '../../base/tensor.js';
import { overBatch } from '../../ir/batch.js';
import { input } from '../../ir/build.js';
import type { InputNode, Node } from '../../ir/node.js';
import { inputsOf, type Named } from '../../ir/program.js';
import type { Data } from '../../nn/batches.js';
import { assemble, named } from '../../nn/create.js';
import { endNamed, givenInputs, instantiate } from '../../nn/graph.js';
import { type LayerKind, scoresName } from '../../nn/layer.js';
import { bareWeight } from '../../nn/layers/linear.js';
import type { Model } from '../../nn/model.js';
import { Registry, Scope } from '../../nn/scope.js';
import type { Images } from '../../nn/tuning/augmentation.js';
import { declaredShapes, type ValueShapes } from '../../onnx/export/source/shapes.js';
import { type Constant, inFileLayout, isLookup, valuesOf } from '../../onnx/export/source/weights.js';
import { type ImportedOnnx, importOnnx } from '../../onnx/import/import.js';
import type { Examples } from '../../onnx/inputs/examples.js';
import { declaredType, makeValueInfo } from '../../onnx/nodes.js';
import type { ModelProto, TensorProto } from '../../onnx/schema.js';
import { decodeTensor, isFloat, type OnnxType } from '../../onnx/tensors.js';
import { cast } from '../../ops/elementwise.js';
import { transpose } from '../../ops/rearrange.js';
import { reshape } from '../../ops/reshape.js';
import { Traced } from '../../runtime/trace/traced.js';
import { batchSizeFor } from '../steps/fidelity.js';

const layerName = (at: number): string => `weight${at}`;
export const biasName = (at: number): string => `bias${at}`;
const inputName = (at: number): string => `input${at}`;

/** A file's graph, imported for one run on its examples. */
export class ImportedGraph {
  /** The examples, under the names of the inputs of `weightsModel`. */
  readonly data: Data;
  readonly images: Images;
  readonly batchSize: number;
  /** Those that the file declares, and those of the values that were asked for. */
  readonly shapes: ValueShapes;
  private readonly imported: ImportedOnnx;
  private readonly outputs: readonly string[];

  constructor(
    proto: ModelProto,
    readonly examples: Examples,
    values: readonly string[],
    name?: string,
  ) {
    const options = { name, expose: values, openBatch: false, withScores: true, fixedInputs: examples.fixed };
    this.imported = importOnnx(resized(proto, examples.shapes), options);
    const { model, activationNames, types } = this.imported;
    this.outputs = model.outputs.filter(
      (own) => isFloat(types.get(own)) || model.activations.includes(scoresName(own)),
    );
    if (this.outputs.length === 0)
      throw new EinloomError('unsupported', 'The model has no output of floats to compare.');
    const shapeOf = (value: string) =>
      endNamed(model.contents.program, activationNames.get(value) as string).node.shape;
    this.shapes = new Map([
      ...declaredShapes(proto),
      ...values.map((value) => [value, shapeOf(value) as number[]] as const),
    ]);
    const tensors = model.inputs.map((own) => examples.data[own]);
    this.data = Object.fromEntries(tensors.map((tensor, at) => [inputName(at), tensor]));
    this.batchSize = batchSizeFor(this.data, examples.least);
    const images = [...imagesOf(proto, examples.data)];
    this.images = new Map(images.map(([own, axes]) => [inputName(model.inputs.indexOf(own)), axes]));
  }

  /** Traces the graph on one batch, with `replaced` for some of the file's tensors. All others are frozen. */
  trace(scope: Scope, replaced: ReadonlyMap<TensorProto, Traced>): { inputs: InputNode[]; outputs: Named[] } {
    const { batchSize } = this;
    const { model, origins } = this.imported;
    const { program } = model.contents;
    const ends = this.outputs.map((name) =>
      endNamed(program, model.activations.includes(scoresName(name)) ? scoresName(name) : name),
    );
    const single = { ...program, outputs: ends, updates: [] };
    const runs = batchSize / this.examples.least;
    const many = runs > 1 ? overBatch(single, givenInputs(program), runs) : single;
    const inputs = Object.entries(this.data).map(([name, { data, shape }]) =>
      input(name, shape.with(0, batchSize), dtypeOf(data)),
    );
    const given = new Map<string, Node>(
      givenInputs(many).map(({ name, shape }, at) => [name, reshape(new Traced(inputs[at]), shape).node]),
    );
    for (const [at, { name, shape, dtype }] of inputsOf(program, 'param').entries()) {
      const other = replaced.get(origins.get(name) as TensorProto);
      const value = other
        ? cast(reshape(other, shape), dtype as DType)
        : scope.parameter(`original${at}`, model.parameters[name], { frozen: true });
      given.set(name, value.node);
    }
    const outputs = instantiate(many, given).outputs.map(({ name, node }, at) => {
      const isScores = name === scoresName(this.outputs[at]);
      if (isScores) scope.registry.activations.set(scoresName(`output${at}`), node);
      return { name: `output${at}`, node: isScores ? node : channelsLast(new Traced(node)).node };
    });
    return { inputs, outputs };
  }
}

/** The channels of an image are taken for its classes. */
export function channelsLast<T extends Tensor | Traced>(x: T): T {
  return x.shape.length > 3 ? (transpose(x as Tensor, [...[...x.shape.keys()].toSpliced(1, 1), 1]) as Tensor as T) : x;
}

/** The inputs that go straight into a convolution. */
export function imagesOf({ graph }: ModelProto, data: Data): Images {
  const convolved = graph.node.flatMap(({ opType, input: [x] }) =>
    opType === 'Conv' && Object.hasOwn(data, x) ? x : [],
  );
  return new Map(convolved.map((name) => [name, [...data[name].shape.keys()].slice(2)]));
}

/** The same model for inputs of these shapes. */
function resized(model: ModelProto, shapes: ValueShapes): ModelProto {
  const inputs = model.graph.input.map((old) => {
    const type = declaredType(old) as OnnxType;
    return shapes.has(old.name) ? makeValueInfo(old.name, type, shapes.get(old.name)) : old;
  });
  const output = model.graph.output.map(({ name }) => ({ name }));
  return { ...model, graph: { ...model.graph, input: inputs, output, valueInfo: [] } };
}

function kindOf({ uses }: Constant): LayerKind {
  if (uses[0].shape.length > 2) return 'conv';
  return uses.every(isLookup) ? 'embedding' : 'dense';
}

/** Only these weights and biases can train. */
export function weightsModel(weights: readonly Constant[], biases: readonly Constant[], graph?: ImportedGraph): Model {
  const scope = new Scope(new Registry(0));
  const replaced = new Map([
    ...weights.map((constant, at) => {
      const whole = bareWeight(scope.at(layerName(at)), kindOf(constant), valuesOf(constant));
      return [constant.stored, inFileLayout(constant, whole)] as const;
    }),
    ...biases.map(({ stored }, at) => [stored, scope.parameter(biasName(at), decodeTensor(stored))] as const),
  ]);
  const { inputs, outputs } = graph?.trace(scope, replaced) ?? { inputs: [], outputs: [] };
  const ends = { outputs: [...outputs, ...named(scope.registry.activations)], updates: [] };
  return assemble(
    scope.registry,
    inputs,
    ends,
    outputs.map(({ name }) => name),
  );
}
