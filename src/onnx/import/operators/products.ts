/** Matrix products. One with a constant matrix on the right is a dense layer. */
import { buildEinsum } from '../../../ir/notation/einsum.js';
import { dense } from '../../../nn/layers/linear.js';
import { checkRank } from '../../../ops/arguments.js';
import { add, mul } from '../../../ops/elementwise.js';
import { matmul } from '../../../ops/products.js';
import { broadcastTo, transpose } from '../../../ops/rearrange.js';
import { reshape } from '../../../ops/reshape.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { stringOf } from '../../nodes.js';
import { isFloat } from '../../tensors.js';
import type { Call } from '../call.js';
import { check } from '../call.js';
import { flag, float, type OperatorTable, operator, required } from '../operator.js';

/** `x` times input 1, or times its transpose. */
function multiplied(
  call: Call,
  x: Traced,
  isTransposed: boolean,
  finish = (product: Traced): Traced => product,
): Traced {
  const weight = call.input(1);
  const whole = isTransposed ? transpose(weight) : weight;
  const plainProduct = matmul(x, whole);
  for (const factor of [x, weight]) call.weights.mark(factor, 'weight');
  if (whole.shape.length !== 2 || !isFloat(call.type())) return finish(plainProduct);
  const rows = x.shape.length === 1 ? reshape(x, [1, ...x.shape]) : x;
  const output = call.weights.layer(call.node, rows, {
    weight,
    key: `dense ${isTransposed}`,
    whole,
    apply: (scope, structure) =>
      dense(scope, rows, { outputs: whole.shape[1] as number, bias: false, weight: structure }),
    finish,
  });
  return output ? reshape(output, plainProduct.shape) : finish(plainProduct);
}

const scaledBy = (x: Traced, factor: number): Traced => (factor === 1 ? x : mul(x, factor));

const Gemm = operator(
  { alpha: float(1), beta: float(1), transA: flag(0), transB: flag(0) },
  (call, { alpha, beta, transA, transB }) => {
    for (const at of [0, 1]) checkRank('Gemm', `input ${at}`, call.input(at).node, 2);
    const bias = beta === 0 ? undefined : call.optional(2);
    call.weights.mark(bias, 'weight');
    return multiplied(call, transA ? transpose(call.x) : call.x, transB !== 0, (product) => {
      const scaled = scaledBy(product, alpha);
      return bias ? add(scaled, broadcastTo(scaledBy(bias, beta), product.shape)) : scaled;
    });
  },
);

const Einsum = operator({ equation: required(stringOf) }, ({ inputs, weights }, { equation }) => {
  check(/^[a-zA-Z ,.>-]*$/.test(equation), 'Its equation may have only letters, commas, ellipses and an arrow.');
  for (const factor of inputs) weights.mark(factor, 'weight');
  const operands = inputs.map(({ node }) => node);
  return new Traced(buildEinsum(equation, operands));
});

export const PRODUCTS: OperatorTable = {
  Gemm,
  MatMul: operator({}, (call) => multiplied(call, call.x, false)),
  Einsum,
};
