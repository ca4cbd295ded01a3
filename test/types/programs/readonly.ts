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
import { compressModel, compressOnnx, elasticCompression, quantizationAwareCp, svdTraining } from 'einloom/compress';
import { Factorized, lowRank, packFactorized, quantize, ttAdd, unpackFactorized } from 'einloom/decompose';
import { writeNpy, writeSafetensors } from 'einloom/io';
import { svd } from 'einloom/linalg';
import {
  binaryCosines,
  createModel,
  denseWeight,
  factorizedWeight,
  fit,
  fixedDisplacementWeight,
  pcaPooling,
  predict,
  squaredError,
} from 'einloom/nn';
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

const factorized = new Factorized('ij,jk->ik', [x, stored]);
export const decomposed = [lowRank(x, { rank: 1, init: factorized }), quantize(stored), ttAdd([x], factorized)];
export const files = [writeNpy(x), writeSafetensors({ x, stored }), packFactorized(new Map([['w', factorized]]))];
unpackFactorized({ tensors: new Map([['x', x]]), metadata: new Map() });

export const weights = [
  denseWeight(x),
  factorizedWeight(factorized),
  fixedDisplacementWeight({ rank: 1, operators: [x, x] }),
];
binaryCosines({ packed: stored, bits: 16 }, 0);
const model = createModel(
  (inputs, net) => ({ y: add(pcaPooling(net, 'pool', inputs.x, { size: 1, sample: x }), net.parameter('w', stored)) }),
  { inputs: { x } },
).with({ parameters: { w: stored } });
model.apply({ x });
await predict(model, { x });
await fit(model, { x }, { loss: ({ y }) => squaredError(y, x), validation: { x } });
await Promise.all([svdTraining(model, { x }), quantizationAwareCp(model, { x })]);
await (await elasticCompression(model, { x })).checkpoint.timed({ x });
await compressModel(model, { x }, { ratio: 2 });
await compressOnnx(new Uint8Array(), { ratio: 2, calibration: x });
