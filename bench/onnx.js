/** Encodes a small graph as an ONNX model. The schema has only the fields needed, under ONNX's numbers for them. */
import protobuf from 'protobufjs';

const SCHEMA = `
  syntax = "proto2";
  message Model { optional int64 irVersion = 1; optional Graph graph = 7; repeated Opset opsets = 8; }
  message Opset { optional int64 version = 2; }
  message Graph {
    repeated Node nodes = 1; optional string name = 2; repeated Tensor initializers = 5;
    repeated Value inputs = 11; repeated Value outputs = 12;
  }
  message Node {
    repeated string inputs = 1; repeated string outputs = 2; optional string op = 4; repeated Attribute attributes = 5;
  }
  message Attribute {
    optional string name = 1; optional float float = 2; optional int64 integer = 3; repeated int64 integers = 8;
    optional int32 type = 20;
  }
  message Tensor { repeated int64 shape = 1; optional int32 type = 2; optional string name = 8; optional bytes raw = 9; }
  message Value { optional string name = 1; optional Type type = 2; }
  message Type { optional TensorType tensor = 1; }
  message TensorType { optional int32 element = 1; optional Shape shape = 2; }
  message Shape { repeated Dimension dimensions = 1; }
  message Dimension { optional int64 size = 1; }`;

const Model = protobuf.parse(SCHEMA).root.lookupType('Model');
const ELEMENT = { float: 1, int64: 7 };
const ATTRIBUTE = { float: 1, integer: 2, integers: 7 };

function attribute([name, value]) {
  const kind = Array.isArray(value) ? 'integers' : Number.isInteger(value) ? 'integer' : 'float';
  return { name, type: ATTRIBUTE[kind], [kind]: value };
}

function initializer(name, type, { data, shape }) {
  return { name, type, shape, raw: new Uint8Array(data.buffer, data.byteOffset, data.byteLength) };
}

function valueInfo(name, shape) {
  const tensor = { element: ELEMENT.float, shape: shape && { dimensions: shape.map((size) => ({ size })) } };
  return { name, type: { tensor } };
}

/**
 * Each node is `{ op, inputs, output, attributes }`. An input is a name, or a list of integers that becomes an
 * int64 initializer.
 */
export function encodeModel(graph, { inputs, constants }) {
  const initializers = Object.entries(constants).map(([name, tensor]) => initializer(name, ELEMENT.float, tensor));
  const nameOf = (input) => {
    if (!Array.isArray(input)) return input;
    const name = `integers${initializers.length}`;
    initializers.push(
      initializer(name, ELEMENT.int64, { data: BigInt64Array.from(input, BigInt), shape: [input.length] }),
    );
    return name;
  };
  const nodes = graph.nodes.map((node) => ({
    op: node.op,
    inputs: node.inputs.map(nameOf),
    outputs: [node.output],
    attributes: Object.entries(node.attributes ?? {}).map(attribute),
  }));
  const ends = {
    inputs: Object.entries(inputs).map(([name, { shape }]) => valueInfo(name, shape)),
    outputs: graph.outputs.map((name) => valueInfo(name)),
  };
  const model = { irVersion: 8, opsets: [{ version: 17 }], graph: { name: 'bench', nodes, initializers, ...ends } };
  return Model.encode(model).finish();
}
