// Whatever takes a tensor takes one with a `readonly` shape.
import {
  add,
  compile,
  concat,
  einsum,
  format,
  grad,
  plan,
  relu,
  reshape,
  sparseMatmul,
  sum,
  type Tensor,
  tensor,
  toArray,
  toSparse,
  toStored,
  zeros,
} from 'einloom';
import { svd } from 'einloom/linalg';
import { load } from './wasm/layer.js';
import { load as loadOnGpu } from './wgsl/layer.js';

const shape = [2, 2] as const;
const x = { data: new Float32Array(4), shape };
const z = { dtype: 'c64', data: new Float32Array(4), shape: [2] } as const;
const stored = { dtype: 'i8', data: new Int8Array(4), shape, scale: { data: Float32Array.of(1), shape: [] } } as const;
declare const buffer: GPUBuffer;

export const results: Tensor<Float32Array>[] = [
  zeros(shape),
  tensor([1, 2, 3, 4], shape),
  tensor(x),
  relu(x),
  add(stored, z),
  add({ dtype: 'c64', data: new Float32Array(8), shape }, 1),
  reshape(x, shape),
  concat([x, x] as const),
  einsum('ij,jk->ik', x, stored),
  grad((at) => sum(at), x),
  plan('ij,jk->ik', [shape, shape] as const).runSync([x, x] as const),
  sparseMatmul(x, { ...toSparse(x), shape }),
  svd(x).u,
];
export const others = [format(x), toArray(x), toStored(x, 'f16')];

const options = { inputs: { x: shape }, params: { w: stored }, state: { s: x } };
const kernel = await compile(({ x, w, s }) => ({ y: add(add(x, w), s) }), options);
kernel.runSync({ x }, { out: { y: x } });
kernel.setParams({ w: stored });
kernel.setState({ s: x });
(await load()).runSync({ x, z }, { out: { y: x } });

const onGpu = await compile(({ x }) => ({ y: relu(x) }), { ...options, backend: 'webgpu' });
await onGpu.run({ x: { buffer, shape } }, { out: { y: { buffer, shape } } });
await (await loadOnGpu()).run({ x: { buffer, shape }, z }, { out: { y: { buffer, shape } } });
