/** Small ONNX models whose weights have a structure to find. */

import { relativeError } from '../../../src/compress/steps/report.js';
import { einsum, mul, randomNormal } from '../../../src/index.js';
import { decodeOnnx } from '../../../src/onnx/file.js';
import { makeNode } from '../../../src/onnx/nodes.js';
import { int64, modelOf, runInOnnxRuntime } from '../../onnx/support.js';

let seed = 0;
export const random = (shape, std = 1) => randomNormal(shape, { seed: seed++, std });

/** The product of random factors, in another shape. */
export function planted(expression, shapes, shape, scale = 1) {
  return { data: mul(einsum(expression, ...shapes.map((each) => random(each))), scale).data, shape };
}

/** Its large weight is of rank 2 only once the channels join the outputs. */
export function classifier({ batch = 1 as number | string, opset = 17 } = {}) {
  return modelOf({
    opset,
    inputs: { image: [batch, 1, 9, 9] },
    nodes: [
      { ...makeNode('Conv', ['image', 'conv.weight', 'conv.bias'], ['a']), name: '/conv/Conv' },
      makeNode('Relu', ['a'], ['b']),
      makeNode('Reshape', ['b', 'flat'], ['c']),
      makeNode('Gemm', ['c', 'hidden.weight', 'hidden.bias'], ['d'], { transB: 1 }),
      makeNode('Tanh', ['d'], ['e']),
      makeNode('MatMul', ['e', 'head.weight'], ['f']),
      makeNode('Softmax', ['f'], ['classes'], { axis: 1 }),
    ],
    initializers: {
      'conv.weight': random([6, 1, 3, 3], 0.3),
      'conv.bias': random([6], 0.1),
      flat: int64([batch === 1 ? 1 : -1, 294]),
      'hidden.weight': planted(
        'ocr,pr->ocp',
        [
          [20, 6, 2],
          [49, 2],
        ],
        [20, 294],
        0.05,
      ),
      'hidden.bias': random([20], 0.1),
      'head.weight': random([20, 5]),
    },
  });
}

export const dense = (w, nodes = []) =>
  modelOf({
    inputs: { x: ['n', w.shape[0]] },
    nodes: [makeNode('MatMul', ['x', 'w'], ['y']), ...nodes],
    initializers: { w },
  });

/** Of a file's first output against a model's, as onnxruntime gives them. */
export async function errorOf(model, bytes, inputs) {
  const [[exact], [near]] = [
    await runInOnnxRuntime(model, inputs),
    await runInOnnxRuntime(decodeOnnx(bytes), inputs),
  ].map(Object.values);
  return relativeError(exact, near);
}
