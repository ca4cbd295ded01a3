import { graphOf, mapValues } from '../data.js';

async function prepare(ort, provider, job, tensors) {
  const { encodeModel } = await import('../onnx.js');
  const graph = graphOf(job);
  const bytes = graph instanceof Uint8Array ? graph : encodeModel(graph, tensors);
  const session = await ort.InferenceSession.create(bytes, {
    executionProviders: [provider],
    graphOptimizationLevel: 'all',
    intraOpNumThreads: 1,
    interOpNumThreads: 1,
  });
  // onnxruntime-web leaves Node's Worker in the global scope, where jax-js takes it for a browser's.
  delete globalThis.Worker;
  const feeds = mapValues(tensors.inputs, ({ data, shape }) => new ort.Tensor(data, shape));
  return { run: async () => mapValues(await session.run(feeds), ({ data }) => data), dispose: () => session.release() };
}

export const ortWeb = {
  name: 'ort-web',
  role: 'wasm',
  form: 'graph',
  async load() {
    const ort = await import('onnxruntime-web');
    ort.env.wasm.numThreads = 1;
    return prepare.bind(null, ort, 'wasm');
  },
};

export const ortNative = {
  name: 'ort-native',
  role: 'native',
  form: 'graph',
  whyUnavailable: () =>
    import('onnxruntime-node').then(
      () => undefined,
      (error) => `its binary does not load here (${error.message.split('\n')[0]})`,
    ),
  load: async () => prepare.bind(null, await import('onnxruntime-node'), 'cpu'),
};
