import { graphOf, mapValues } from '../data.js';

/** The WASM back end has no Einsum kernel, so it interprets the same graph as ONNX Runtime. */
const OPERATORS = {
  Reshape: (tf, [x, shape]) => tf.reshape(x, shape),
  Transpose: (tf, [x], { perm }) => tf.transpose(x, perm),
  MatMul: (tf, [a, b]) => tf.matMul(a, b),
  Mul: (tf, [a, b]) => tf.mul(a, b),
  ReduceSum: (tf, [x, axes]) => tf.sum(x, axes),
};

function evaluate(tf, { op, inputs, output, attributes }, values) {
  const operands = inputs.map((input) => (Array.isArray(input) ? input : values[input]));
  values[output] = OPERATORS[op](tf, operands, attributes);
}

function prepare(tf, job, { inputs, constants }) {
  const graph = graphOf(job);
  const upload = ({ data, shape }) => tf.tensor(data, shape);
  // Work on constants alone is done once. Their tensors then stay resident, and XNNPACK keeps them packed.
  const resident = mapValues(constants, upload);
  const remaining = [];
  for (const node of graph.nodes) {
    if (node.inputs.every((input) => Array.isArray(input) || input in resident)) evaluate(tf, node, resident);
    else remaining.push(node);
  }
  const run = () => {
    let outputs;
    tf.tidy(() => {
      const values = { ...resident, ...mapValues(inputs, upload) };
      for (const node of remaining) evaluate(tf, node, values);
      outputs = Object.fromEntries(graph.outputs.map((name) => [name, values[name].dataSync()]));
    });
    return outputs;
  };
  return { run, dispose: () => tf.dispose(resident) };
}

export const tfjs = {
  name: 'tfjs',
  role: 'wasm',
  form: 'graph',
  async load() {
    const { default: tf } = await import('@tensorflow/tfjs-core');
    await import('@tensorflow/tfjs-backend-wasm');
    tf.enableProdMode();
    tf.env().set('WASM_HAS_MULTITHREAD_SUPPORT', false);
    const ready = (await tf.setBackend('wasm')) && (await tf.env().getAsync('WASM_HAS_SIMD_SUPPORT'));
    if (!ready) throw new Error('TensorFlow.js could not start its WASM back end with SIMD.');
    return prepare.bind(null, tf);
  },
};
