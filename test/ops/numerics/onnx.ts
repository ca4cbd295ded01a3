import type { Traced } from '../../../src/index.js';
import { readOnnx } from '../../../src/io/index.js';
import { encodeOnnx } from '../../../src/onnx/file.js';
import { makeNode } from '../../../src/onnx/nodes.js';
import { modelOf, type Sketch } from '../../onnx/support.js';

/** One imported ONNX operator, as a function of its first input. The others are `initializers`. */
export const onnxOp =
  (type: string, attributes = {}, initializers: Sketch['initializers'] = {}) =>
  (x: Traced): Traced => {
    const nodes = [makeNode(type, ['x', ...Object.keys(initializers)], ['y'], attributes)];
    const proto = modelOf({ nodes, inputs: { x: x.shape as number[] }, initializers, opset: 22 });
    return readOnnx(encodeOnnx(proto)).apply({ x }).y;
  };
