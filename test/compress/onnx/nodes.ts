/** The ways in which a node can read a weight of 48 inputs and 36 outputs. */
import { makeNode, makeValueInfo } from '../../../src/onnx/nodes.js';
import { encodeTensor } from '../../../src/onnx/tensors.js';
import { graphOf, int64, modelOf } from '../../onnx/support.js';

const single = (opType, inputs, attributes?) => [makeNode(opType, inputs, ['y'], attributes)];
const branch = (node) => graphOf({ nodes: [node] });

/** The shapes of `x`, `w` and any `c`, the nodes, and whether to leave the channels whole. */
export const CASES = {
  'Gemm with all its attributes': {
    x: [48, 3],
    w: [36, 48],
    c: [36],
    opset: 7,
    nodes: single('Gemm', ['x', 'w', 'c'], { transA: 1, transB: 1, alpha: { float: 0.5 }, beta: { float: 2 } }),
  },
  'Gemm with the weight first': {
    x: [3, 48],
    w: [48, 36],
    c: [36, 1],
    opset: 9,
    nodes: single('Gemm', ['w', 'x', 'c'], { transA: 1, transB: 1, alpha: { float: 3 } }),
  },
  'MatMul of four axes, in a file of IR version 3': {
    x: [2, 1, 3, 48],
    w: [48, 36],
    opset: 8,
    irVersion: 3,
    nodes: single('MatMul', ['x', 'w']),
  },
  'MatMul of a vector': { x: [48], w: [48, 36], nodes: single('MatMul', ['x', 'w']) },
  'MatMul with the weight first': { x: [2, 48, 3], w: [36, 48], nodes: single('MatMul', ['w', 'x']) },
  'MatMul with a batch of weights': { x: [2, 3, 48], w: [2, 48, 36], nodes: single('MatMul', ['x', 'w']) },
  'a weight that is shared, transposed and read by a branch': {
    x: [2, 48],
    w: [48, 36],
    nodes: [
      makeNode('MatMul', ['x', 'w'], ['_0']),
      makeNode('Transpose', ['w'], ['_1']),
      makeNode('MatMul', ['_0', '_1'], ['_2']),
      makeNode('If', ['yes'], ['y'], {
        then_branch: branch(makeNode('MatMul', ['_2', 'w'], ['_3'])),
        else_branch: branch(makeNode('MatMul', ['x', 'w'], ['_4'])),
      }),
    ],
  },
  'a weight that is also looked up': {
    x: [2, 48],
    w: [48, 36],
    nodes: [
      makeNode('MatMul', ['x', 'w'], ['a']),
      makeNode('Gather', ['w', 'two'], ['b']),
      makeNode('Add', ['a', 'b'], ['y']),
    ],
  },
  'Gather of an embedding that is tied to the head': {
    x: [2, 3, 48],
    w: [48, 36],
    opset: 7,
    isCoarse: true,
    nodes: [
      makeNode('ArgMax', ['x'], ['ids'], { axis: 2, keepdims: 0 }),
      makeNode('Gather', ['w', 'ids'], ['a']),
      makeNode('Transpose', ['w'], ['t']),
      ...single('MatMul', ['a', 't']),
    ],
  },
  'Gather of one row': {
    x: [48],
    w: [48, 36],
    nodes: [makeNode('ArgMax', ['x'], ['id'], { keepdims: 0 }), ...single('Gather', ['w', 'id'])],
  },
  'ConvTranspose in groups': {
    x: [1, 48, 3, 2],
    w: [48, 36, 2, 3],
    c: [72],
    isCoarse: true,
    nodes: single('ConvTranspose', ['x', 'w', 'c'], { group: 2, strides: [2, 1] }),
  },
  'a Constant of 16 bits that is reshaped and cast': {
    x: [2, 48],
    w: [4, 12, 36],
    type: 'float16',
    isConstant: true,
    nodes: [
      makeNode('Reshape', ['w', 'flat'], ['a']),
      makeNode('Cast', ['a'], ['b'], { to: 1 }),
      ...single('MatMul', ['x', 'b']),
    ],
  },
  'Conv with strides, pads and dilations': {
    x: [2, 48, 7, 8],
    w: [36, 48, 3, 2],
    c: [36],
    opset: 7,
    isCoarse: true,
    nodes: single('Conv', ['x', 'w', 'c'], {
      strides: [2, 1],
      pads: [1, 0, 2, 1],
      dilations: [1, 2],
      kernel_shape: [3, 2],
    }),
  },
  'Conv in groups, with automatic padding': {
    x: [1, 96, 6, 5],
    w: [36, 48, 2, 3],
    c: [36],
    isCoarse: true,
    nodes: single('Conv', ['x', 'w', 'c'], { group: 2, auto_pad: 'SAME_LOWER', strides: [2, 2] }),
  },
  'Conv in one dimension': { x: [2, 48, 9], w: [36, 48, 4], nodes: single('Conv', ['x', 'w'], { pads: [2, 1] }) },
  'Conv in three dimensions, one of them not in the window': {
    x: [1, 48, 4, 5, 4],
    w: [36, 48, 2, 1, 3],
    c: [36],
    isCoarse: true,
    nodes: single('Conv', ['x', 'w', 'c'], { strides: [1, 2, 1], pads: [0, 1, 1, 1, 1, 0] }),
  },
  'Conv with a transposed weight': {
    x: [1, 48, 5, 5],
    w: [3, 3, 48, 36],
    isCoarse: true,
    nodes: [makeNode('Transpose', ['w'], ['t'], { perm: [3, 2, 0, 1] }), ...single('Conv', ['x', 't'])],
  },
};

export function modelFor({ x, w, nodes, opset, irVersion = 10, type, isConstant }, weight, c) {
  const stored = encodeTensor('', { data: weight.data, shape: w }, type);
  const model = modelOf({
    opset,
    inputs: { x },
    nodes: [...(isConstant ? [makeNode('Constant', [], ['w'], { value: stored })] : []), ...nodes],
    initializers: {
      ...(!isConstant && { w: stored }),
      ...(c && { c }),
      ...(nodes.length > 1 && {
        yes: encodeTensor('', { data: [1], shape: [] }, 'bool'),
        two: int64([5, 7]),
        flat: int64([-1, 36]),
      }),
    },
  });
  if (irVersion < 4) model.graph.input.push(makeValueInfo('w', 'float32', w));
  return { ...model, irVersion };
}
