/** Small networks, in the forms that exporters give them. */
import { abs, add, mul, tensor } from '../../src/index.js';
import { makeNode } from '../../src/onnx/nodes.js';
import { encodeTensor } from '../../src/onnx/tensors.js';
import { noise } from '../support/tensors.js';
import { int64, modelOf } from './support.js';

/** `op` adds a node and gives its output. An input that is no name becomes a Constant node. */
export function traced(build, sketch) {
  const [nodes, initializers] = [[], {}];
  const op = (type, inputs, attributes = {}) => {
    const read = inputs.map((value) => (typeof value === 'string' ? value : constant(value)));
    const name = `/${type}_${nodes.length}`;
    nodes.push({ ...makeNode(type, read, [`${name}_output_0`], attributes), name });
    return `${name}_output_0`;
  };
  const constant = (value) => op('Constant', [], { value: 'dims' in value ? value : encodeTensor('', value) });
  const weight = (name, ...shape) => {
    const values = mul(noise(shape, nodes.length + name.length), 0.5);
    Object.defineProperty(initializers, name, {
      value: name.endsWith('_var') ? add(abs(values), 0.5) : values,
      enumerable: true,
    });
    return name;
  };
  const results = Object.entries(build(op, weight));
  nodes.push(...results.map(([name, value]) => makeNode('Identity', [value], [name])));
  return modelOf({ ...sketch, nodes, initializers, outputs: results.map(([name]) => name) });
}

/** With a batch of 1, that is written into its Reshape too. */
export const residualCnn = (batch) =>
  traced(
    (op, weight) => {
      const statistics = ['weight', 'bias', 'running_mean', 'running_var'].map((name) => weight(`bn.${name}`, 8));
      const conv = (x, ...weights) => op('Conv', [x, ...weights], { pads: [1, 1, 1, 1] });
      const normal = op('BatchNormalization', [conv('x', weight('stem.weight', 8, 3, 3, 3)), ...statistics]);
      const stem = op('MaxPool', [op('Relu', [normal])], { kernel_shape: [3, 3], strides: [2, 2], ceil_mode: 1 });
      const inner = op('Relu', [conv(stem, weight('onnx::Conv_12', 8, 8, 3, 3), weight('onnx::Conv_13', 8))]);
      const sum = op('Relu', [op('Add', [stem, conv(inner, op('Identity', ['onnx::Conv_12']))])]);
      const size = op('Unsqueeze', [op('Gather', [op('Shape', [sum]), int64(0)]), int64([0])]);
      const shape = batch === 1 ? int64([1, 72]) : op('Concat', [size, int64([-1])], { axis: 0 });
      const head = [weight('fc.weight', 4, 72), weight('fc.bias', 4)];
      return { logits: op('Gemm', [op('Reshape', [sum, shape]), ...head], { transB: 1 }) };
    },
    { inputs: { x: [batch, 3, 6, 6] }, opset: 13 },
  );

/** A causal block with two heads and a padding mask, whose head is tied to its embedding. It has 8 positions. */
export const transformer = (batch) =>
  traced(
    (op, weight) => {
      const sizeOf = (x, axis) => op('Gather', [op('Shape', [x]), int64(axis)]);
      const listOf = (...sizes) =>
        op(
          'Concat',
          sizes.map((size) => op('Unsqueeze', [typeof size === 'number' ? int64(size) : size, int64([0])])),
          { axis: 0 },
        );
      const linear = (name, x, inputs, outputs) =>
        op('Add', [
          weight(`${name}.bias`, outputs),
          op('MatMul', [x, weight(`onnx::MatMul_${name}`, inputs, outputs)]),
        ]);
      const normed = (x) => {
        const centred = op('Sub', [x, op('ReduceMean', [x], { axes: [-1] })]);
        const variance = op('ReduceMean', [op('Pow', [centred, tensor(2)])], { axes: [-1] });
        return op('Div', [centred, op('Sqrt', [op('Add', [variance, tensor(1e-5)])])]);
      };
      const [n, t] = [sizeOf('ids', 0), sizeOf('ids', 1)];
      const all = encodeTensor('', { data: [0, 1, 2, 3, 4, 5, 6, 7], shape: [1, 8] }, 'int64');
      const places = op('Gather', [
        weight('places.weight', 8, 8),
        op('Slice', [all, int64([0]), listOf(t), int64([1])]),
      ]);
      const x = op('Add', [op('Gather', [weight('tokens.weight', 11, 8), 'ids']), places]);

      const shape = listOf(n, 1, t, -1);
      const ones = op('ConstantOfShape', [op('Shape', [shape])], { value: int64([1]) });
      const wanted = op('Where', [op('Equal', [shape, op('Mul', [ones, int64(-1)])]), ones, shape]);
      const given = op('Cast', [op('Expand', [op('Unsqueeze', ['mask', int64([1, 2])]), wanted])], { to: 9 });
      const steps = op('Range', [int64(0), t, int64(1)]);
      const isSeen = op('And', [given, op('LessOrEqual', [steps, op('Reshape', [steps, listOf(t, 1)])])]);

      const depth = op('Div', [sizeOf(x, 2), int64(2)]);
      const heads = (name, perm) =>
        op('Transpose', [op('Reshape', [linear(name, normed(x), 8, 8), listOf(n, t, 2, depth)])], { perm });
      const raw = op('MatMul', [heads('q', [0, 2, 1, 3]), heads('k', [0, 2, 3, 1])]);
      const scores = op('Div', [raw, op('Sqrt', [op('Cast', [depth], { to: 1 })])]);
      const attention = op('Softmax', [op('Where', [isSeen, scores, tensor(-Infinity)])]);
      const mixed = op('Transpose', [op('MatMul', [attention, heads('v', [0, 2, 1, 3])])], { perm: [0, 2, 1, 3] });
      const y = op('Add', [x, linear('out', op('Reshape', [mixed, listOf(n, t, -1)]), 8, 8)]);

      const up = linear('up', normed(y), 8, 12);
      const gelu = op('Mul', [up, op('Add', [op('Erf', [op('Div', [up, tensor(Math.SQRT2)])]), tensor(1)])]);
      const z = op('Add', [y, linear('down', op('Mul', [gelu, tensor(0.5)]), 12, 8)]);
      return { logits: op('MatMul', [z, op('Transpose', ['tokens.weight'])]) };
    },
    {
      inputs: Object.fromEntries(['ids', 'mask'].map((name) => [name, { type: 'int64', shape: [batch, 'sequence'] }])),
    },
  );
