import { compile, type EinloomError, eye, mul, type Tensor, zeros } from 'einloom';
import { createModel } from 'einloom/nn';
import { load } from './wasm/layer.js';
import { load as loadOnGpu } from './wgsl/layer.js';

const x = eye(2);
const z = zeros([2], { dtype: 'c64' });

/** Prints what a kernel gives inside the block, and how it fails after it. */
async function use<K extends Disposable>(loading: Promise<K>, run: (kernel: K) => Tensor): Promise<void> {
  let result: Tensor;
  {
    using kernel = await loading;
    result = run(kernel);
  }
  try {
    run(await loading);
  } catch (error) {
    console.log(String(result.data), (error as EinloomError).code);
  }
}

const model = createModel(({ x }) => ({ y: mul(x, 2) }), { inputs: { x } });
await use(model.compile(), (kernel) => kernel.runSync({ x }).y);
await use(
  compile(({ x }) => ({ y: mul(x, 2) }), { inputs: { x } }),
  (kernel) => kernel.runSync({ x }).y,
);
await use(load(), (kernel) => kernel.runSync({ x, z }).y);

export async function onGpu(): Promise<void> {
  using compiled = await compile('', { backend: 'webgpu' });
  using generated = await loadOnGpu();
  console.log(compiled.device, generated.device);
}
