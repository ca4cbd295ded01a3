import { dim, einsum, eye, mul, randomNormal, square, sub, sum, tensor } from '../../src/index.js';
import { qr } from '../../src/linalg/index.js';
import { createModel, denseWeight } from '../../src/nn/index.js';

/** A matrix with these singular values, and random vectors. */
export function withSpectrum(shape, values, seed = 1) {
  const [u, v] = shape.map((size, at) => qr(randomNormal([size, values.length], { seed: 2 * seed + at })).q);
  return einsum('ir,r,jr->ij', u, tensor(values), v);
}

/** A model whose one dense `layer` starts as `weight`, and the data and loss that make `|weight - target|² / 2`. */
export function matrixProblem(weight, target = weight) {
  const [inputs, outputs] = weight.shape;
  const model = createModel(
    ({ x }, net) => ({ y: net.dense('layer', x, { outputs, bias: false, weight: denseWeight(weight) }) }),
    { inputs: { x: [dim('n', inputs), inputs] } },
  );
  const loss = (values) => mul(sum(square(sub(values.y, values.target))), 0.5);
  return { model, data: { x: eye(inputs), target }, loss };
}
