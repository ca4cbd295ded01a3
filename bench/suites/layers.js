/** Layers of neural networks, beside onnxruntime. Each engine gets images in its own layout, and converts nothing. */
import { compare } from '../compare.js';
import { product, randomOperands } from '../data.js';

/** The same values with the axes in another order. */
function permuted({ data, shape }, order) {
  const strides = order.map((axis) => product(shape.slice(axis + 1)));
  const sizes = order.map((axis) => shape[axis]);
  const source = (at) =>
    sizes.reduce((sum, size, k) => sum + (Math.floor(at / product(sizes.slice(k + 1))) % size) * strides[k], 0);
  return { data: data.map((_, at) => data[source(at)]), shape: sizes };
}

function convolution(name, side, channels, filters, { stride = 1, groups = 1 } = {}) {
  const [x, w] = randomOperands({
    name,
    shapes: [
      [1, side, side, channels],
      [3, 3, channels / groups, filters],
    ],
  });
  const out = side / stride;
  const channelsFirst = (data) => permuted({ data, shape: [out * out, filters] }, [1, 0]).data;
  const attributes = { pads: [1, 1, 1, 1], strides: [stride, stride], group: groups };
  return {
    name,
    group: 'layers',
    flops: 2 * out * out * w.data.length,
    tensors: (engine) =>
      engine.startsWith('einloom')
        ? { inputs: { x }, constants: { w } }
        : { inputs: { x: permuted(x, [0, 3, 1, 2]) }, constants: { w: permuted(w, [3, 2, 0, 1]) } },
    convert: { einloom: channelsFirst, 'einloom-native': channelsFirst },
    einloom: ({ conv }, tensors) => ({ y: conv(tensors.x, tensors.w, { padding: 1, stride, groups }) }),
    graph: { nodes: [{ op: 'Conv', inputs: ['x', 'w'], output: 'y', attributes }], outputs: ['y'] },
  };
}

/** Its operations are counted as one for each element. */
function softmaxJob(shape) {
  const [x] = randomOperands({ name: 'softmax', shapes: [shape] });
  return {
    name: `softmax-${shape.join('x')}`,
    group: 'layers',
    flops: x.data.length,
    tensors: () => ({ inputs: { x }, constants: {} }),
    einloom: ({ softmax }, tensors) => ({ y: softmax(tensors.x) }),
    graph: { nodes: [{ op: 'Softmax', inputs: ['x'], output: 'y' }], outputs: ['y'] },
  };
}

function attention(batch, length, heads, depth) {
  const [q, k, v] = randomOperands({ name: 'attention', shapes: Array(3).fill([batch, length, heads, depth]) });
  const scale = { data: Float32Array.of(depth ** -0.5), shape: [] };
  const transpose = (input, output, perm) => ({ op: 'Transpose', inputs: [input], output, attributes: { perm } });
  const nodes = [
    { op: 'Mul', inputs: ['q', 'scale'], output: 'scaled' },
    transpose('scaled', 'queries', [0, 2, 1, 3]),
    transpose('k', 'keys', [0, 2, 3, 1]),
    transpose('v', 'values', [0, 2, 1, 3]),
    { op: 'MatMul', inputs: ['queries', 'keys'], output: 'scores' },
    { op: 'Softmax', inputs: ['scores'], output: 'weights' },
    { op: 'MatMul', inputs: ['weights', 'values'], output: 'mixed' },
    transpose('mixed', 'y', [0, 2, 1, 3]),
  ];
  return {
    name: 'attention',
    group: 'layers',
    flops: 4 * batch * heads * length * length * depth,
    tensors: () => ({ inputs: { q, k, v }, constants: { scale } }),
    einloom: ({ einsum, softmax }, tensors) => {
      const weights = softmax(einsum('bqhd,bkhd,->bhqk', tensors.q, tensors.k, tensors.scale));
      return { y: einsum('bhqk,bkhd->bqhd', weights, tensors.v) };
    },
    graph: { nodes, outputs: ['y'] },
  };
}

export function run(options) {
  const jobs = [
    convolution('conv-64x56x56', 56, 64, 64),
    convolution('conv-256x14x14', 14, 256, 256),
    convolution('depthwise-128x56x56', 56, 128, 128, { groups: 128 }),
    convolution('strided-64x56x56', 56, 64, 128, { stride: 2 }),
    softmaxJob([512, 1000]),
    attention(2, 256, 8, 64),
  ];
  return compare(jobs, { ...options, engines: options.engines.filter(({ name }) => /^(einloom|ort)/.test(name)) });
}
