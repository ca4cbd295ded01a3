// Element types reach the code that needs them, and wrong ones are refused.
import { add, argmax, cast, compile, complex, einsum, randomNormal, relu, tensor, toArray, zeros } from 'einloom';
import { svd } from 'einloom/linalg';
import { load } from './wasm/layer.js';

const generated = await load();
const x = randomNormal([2, 2]);
const wide = zeros([2, 2], { dtype: 'f64' });
const z = complex(zeros([2]), 1);

export const data: Float32Array = einsum('ij,jk->ik', x, x).data;
export const classes: Int32Array = argmax(x).data;
export const doubled: Float32Array = relu(generated.runSync({ x: relu(x), z }).y).data;
generated.runSync({ x: svd({ data: new Float32Array(4), shape: [2, 2] }).u, z: generated.runSync({ x, z }).w });

// @ts-expect-error: the sum is f64.
generated.runSync({ x: add(x, wide), z });
// @ts-expect-error: it is not complex.
generated.runSync({ x, z: zeros([2]) });
// @ts-expect-error: it is c128.
generated.runSync({ x, z: cast(z, 'c128') });

const { y } = (await compile(({ x }) => ({ y: relu(x) }), { inputs: { x } })).runSync({ x });
// @ts-expect-error: only the trace knows the type of a kernel's result.
generated.runSync({ x: y, z });
generated.runSync({ x: tensor(y, { dtype: 'f32' }), z });

export const row = toArray(x)[0];
export const element = toArray(x)[0]?.[1];
