/** A model's graph in our IR, at one batch size, with the option of other values for its constants. */

import type { DType } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import { overBatch } from '../../ir/batch.js';
import type { InputNode, Node } from '../../ir/node.js';
import { inputsOf } from '../../ir/program.js';
import { endNamed, givenInputs, instantiate } from '../../nn/graph.js';
import type { Model } from '../../nn/model.js';
import type { Net } from '../../nn/net.js';
import { requiredInputs } from '../../onnx/graph.js';
import { importOnnx } from '../../onnx/import/import.js';
import { makeValueInfo } from '../../onnx/nodes.js';
import type { ModelProto } from '../../onnx/schema.js';
import { type OnnxType, typeOf } from '../../onnx/tensors.js';
import { cast } from '../../ops/elementwise.js';
import { reshape } from '../../ops/reshape.js';
import { Traced } from '../../runtime/trace/traced.js';
import { declaredShapes, type ValueShapes } from './shapes.js';

/** The same model for inputs of these shapes. */
function resized(model: ModelProto, shapes: ValueShapes): ModelProto {
  const input = model.graph.input.map((old) => {
    const type = typeOf(old.type?.tensorType?.elemType ?? 0) as OnnxType;
    return shapes.has(old.name) ? makeValueInfo(old.name, type, shapes.get(old.name)) : old;
  });
  const output = model.graph.output.map(({ name }) => ({ name }));
  return { ...model, graph: { ...model.graph, input, output, valueInfo: [] } };
}

export class ImportedGraph {
  readonly model: Model;
  readonly inputs: readonly InputNode[];
  /** The model's names for the values that were asked for. */
  readonly ends: readonly string[];
  /** The types that the file gives those values. */
  readonly types: ReadonlyMap<string, OnnxType>;
  private readonly parameterNames: ReadonlyMap<string, string>;

  constructor(proto: ModelProto, shapes: ValueShapes, values: readonly string[], name?: string) {
    const options = { name, expose: values, openBatch: false };
    const { model, parameterNames, activationNames, types } = importOnnx(resized(proto, shapes), options);
    this.model = model;
    this.inputs = givenInputs(model.contents.program);
    this.ends = values.map((value) => activationNames.get(value) as string);
    this.types = types;
    this.parameterNames = parameterNames;
  }

  /** The nodes of the values that were asked for. */
  get nodes(): Node[] {
    return this.ends.map((end) => endNamed(this.model.contents.program, end).node);
  }

  /**
   * The values that were asked for, as part of another model, whose `inputs` may hold several batches. Constants that
   * are not `replaced` are frozen in it.
   */
  run(net: Net, inputs: readonly Traced[], replaced: ReadonlyMap<string, Traced> = new Map()): Traced[] {
    const { program } = this.model.contents;
    const others = new Map([...replaced].map(([constant, value]) => [this.parameterNames.get(constant), value]));
    const parameters = inputsOf(program, 'param').map(({ name, shape, dtype }, at) => {
      const other = others.get(name);
      const value = other
        ? cast(reshape(other, shape), dtype as DType)
        : net.parameter(`original${at}`, this.model.parameters[name], { frozen: true });
      return [name, value.node] as const;
    });
    const given = new Map([...this.inputs.map(({ name }, at) => [name, inputs[at].node] as const), ...parameters]);
    const single = { ...program, outputs: this.ends.map((end) => endNamed(program, end)), updates: [] };
    const batches = (inputs[0].shape[0] as number) / (this.inputs[0].shape[0] as number);
    const many = batches > 1 ? overBatch(single, this.inputs, batches) : single;
    return instantiate(many, given).outputs.map(({ node }) => new Traced(node));
  }
}

/** The shapes of these values for one example: from the importer if it knows the whole graph, or else as declared. */
export function shapesOf(model: ModelProto, values: readonly string[], inputs?: ValueShapes): ValueShapes {
  const declared = declaredShapes(model);
  const given = inputs ?? declared;
  const required = requiredInputs(model.graph).map(({ name }) => [name, given.get(name) as number[]] as const);
  if (required.some(([, shape]) => !shape)) return declared;
  try {
    const { nodes } = new ImportedGraph(model, new Map(required), values);
    return new Map([...declared, ...values.map((value, at) => [value, nodes[at].shape as number[]] as const)]);
  } catch (error) {
    if (error instanceof EinloomError) return declared;
    throw error;
  }
}
