/** Builds ONNX models, and runs them in onnxruntime. */
import { setFlagsFromString } from 'node:v8';
import * as ort from 'onnxruntime-web';
import { expect } from 'vitest';
import { ARRAYS as OWN_ARRAYS } from '../../src/base/dtype.js';
import type { Tensor } from '../../src/base/tensor.js';
import { givenInputs } from '../../src/nn/graph.js';
import { encodeOnnx } from '../../src/onnx/file.js';
import { requiredInputs } from '../../src/onnx/graph.js';
import { RUNTIME_DOMAIN } from '../../src/onnx/import/operators/index.js';
import { makeValueInfo } from '../../src/onnx/nodes.js';
import { GRAPH, MODEL, type ModelProto, type NodeProto, type TensorProto } from '../../src/onnx/schema.js';
import { decodeTensor, encodeTensor, type OnnxType, typeOf } from '../../src/onnx/tensors.js';
import { create } from '../../src/onnx/wire.js';

type Shape = (number | string)[];

export interface Sketch {
  nodes: NodeProto[];
  /** Shapes, in which a string is a symbolic size. The type is float32 unless it is given. */
  inputs?: Record<string, Shape | { type: OnnxType; shape: Shape }>;
  /** A plain tensor becomes float32. */
  initializers?: Record<string, Tensor | TensorProto>;
  /** By default, those of the last node. */
  outputs?: string[];
  opset?: number;
}

/** An int64 initializer: a list, or a scalar. */
export const int64 = (values: number | number[]): TensorProto =>
  encodeTensor('', { data: [values].flat(), shape: Array.isArray(values) ? [values.length] : [] }, 'int64');

export function graphOf({ nodes, inputs = {}, initializers = {}, outputs = nodes.at(-1).output }: Sketch) {
  return create(GRAPH, {
    name: 'test',
    node: nodes,
    input: Object.entries(inputs).map(([name, type]) =>
      Array.isArray(type) ? makeValueInfo(name, 'float32', type) : makeValueInfo(name, type.type, type.shape),
    ),
    initializer: Object.entries(initializers).map(([name, value]) =>
      'dims' in value ? { ...value, name } : encodeTensor(name, value),
    ),
    output: outputs.map((name) => ({ name })),
  });
}

export function modelOf(sketch: Sketch): ModelProto {
  const opsetImport = [{ domain: '', version: sketch.opset ?? 17 }];
  if (sketch.nodes.some(({ domain }) => domain === RUNTIME_DOMAIN))
    opsetImport.push({ domain: RUNTIME_DOMAIN, version: 1 });
  return create(MODEL, { irVersion: 10, opsetImport, graph: graphOf(sketch) });
}

const ARRAYS = {
  float32: Float32Array,
  float64: Float64Array,
  float16: Uint16Array,
  int64: BigInt64Array,
  int32: Int32Array,
  int8: Int8Array,
  uint8: Uint8Array,
  bool: Uint8Array,
};

function toRuntime(tensor: Tensor, type: OnnxType) {
  return new ort.Tensor(type, new ARRAYS[type](encodeTensor('', tensor, type).rawData.buffer), tensor.shape);
}

function fromRuntime({ data, dims, type }): Tensor {
  const rawData = new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
  return decodeTensor({ ...encodeTensor('', { data: [], shape: dims }, type), rawData });
}

/** A session whose `run` gives the outputs by name. Inputs are converted to the types that the model declares. */
export async function openInOnnxRuntime(model: ModelProto) {
  // Optimising onnxruntime's code takes far longer than these models do.
  setFlagsFromString('--wasm-tiering-budget=2000000000');
  ort.env.wasm.numThreads = 1;
  const options = { graphOptimizationLevel: 'disabled', logSeverityLevel: 4 } as const;
  const session = await ort.InferenceSession.create(encodeOnnx(model), options);
  const run = async (inputs: Record<string, Tensor>): Promise<Record<string, Tensor>> => {
    const feeds = requiredInputs(model.graph).map(({ name, type }) => [
      name,
      toRuntime(inputs[name], typeOf(type.tensorType.elemType)),
    ]);
    const results = await session.run(Object.fromEntries(feeds));
    return Object.fromEntries(Object.entries(results).map(([name, value]) => [name, fromRuntime(value)]));
  };
  return { run, release: () => session.release() };
}

export async function runInOnnxRuntime(model: ModelProto, inputs: Record<string, Tensor>) {
  const { run, release } = await openInOnnxRuntime(model);
  return run(inputs).finally(release);
}

/** The model gives what onnxruntime gives, to 1e-4 of the largest element, with NaN and infinities in place. */
export async function expectAgreement(model, proto: ModelProto, inputs: Record<string, Tensor>, backend = 'reference') {
  const [expected, kernel] = [await runInOnnxRuntime(proto, inputs), await model.compile({ backend })];
  const typed = givenInputs(model.contents.program).map(({ name, dtype }) => {
    const { data, shape } = inputs[name];
    return [name, { data: new OWN_ARRAYS[dtype](data), shape }];
  });
  const found = await kernel.run(Object.fromEntries(typed));
  kernel.dispose();
  expect(Object.keys(found)).toEqual(Object.keys(expected));
  for (const [name, { data, shape }] of Object.entries(expected)) {
    const tolerance = 1e-4 * Math.max(...[...data].filter(Number.isFinite).map(Math.abs));
    const snapped = found[name].data.map((value, at) => (Math.abs(value - data[at]) <= tolerance ? data[at] : value));
    // Integers that are computed may come as f64.
    const isWidened = data instanceof Int32Array && snapped instanceof Float64Array;
    expect({ data: snapped, shape: found[name].shape }).toEqual({
      data: isWidened ? new Float64Array(data) : data,
      shape,
    });
  }
}
