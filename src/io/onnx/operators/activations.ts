/** Functions of one element. */
import * as ops from '../../../ops/elementwise.js';
import { add, clamp, div, expm1, less, mul, neg, sigmoid, sub, tanh, where } from '../../../ops/elementwise.js';
import type { Traced } from '../../../runtime/traced.js';
import { FLOAT, float, type Operator, type Operators, oneOf, operator } from '../operator.js';

const unary = (apply: (x: Traced) => Traced): Operator => operator({}, ({ x }) => apply(x));

/** The unused branch never sees a large argument, whose infinite slope would spoil the gradient. */
const elu = (x: Traced, alpha: number, width = 1): Traced =>
  where(less(0, x), x, mul(expm1(div(ops.minimum(x, 0), width)), alpha));

const leaky = (x: Traced, slope: Traced | number): Traced => where(less(x, 0), mul(x, slope), x);
const hardSigmoid = (x: Traced, alpha: number, beta: number): Traced => clamp(add(mul(x, alpha), beta), 0, 1);

function tanhGelu(x: Traced): Traced {
  const inner = mul(add(x, mul(ops.pow(x, 3), 0.044715)), Math.sqrt(2 / Math.PI));
  return mul(mul(x, 0.5), add(tanh(inner), 1));
}

export const ACTIVATIONS: Operators = {
  Abs: unary(ops.abs),
  Ceil: unary(ops.ceil),
  Cos: unary(ops.cos),
  Cosh: unary((x) => mul(add(ops.exp(x), ops.exp(neg(x))), 0.5)),
  Erf: unary(ops.erf),
  Exp: unary(ops.exp),
  Floor: unary(ops.floor),
  HardSwish: unary((x) => mul(x, hardSigmoid(x, 1 / 6, 0.5))),
  Log: unary(ops.log),
  Mish: unary((x) => mul(x, tanh(ops.softplus(x)))),
  Neg: unary(neg),
  Reciprocal: unary(ops.reciprocal),
  Relu: unary(ops.relu),
  Round: unary(ops.round),
  Sigmoid: unary(sigmoid),
  Sign: unary(ops.sign),
  Sin: unary(ops.sin),
  Sinh: unary((x) => mul(sub(expm1(x), expm1(neg(x))), 0.5)),
  Softplus: unary(ops.softplus),
  Softsign: unary((x) => div(x, add(ops.abs(x), 1))),
  Sqrt: unary(ops.sqrt),
  Tan: unary((x) => div(ops.sin(x), ops.cos(x))),
  Tanh: unary(tanh),
  Celu: operator({ alpha: float(1) }, ({ x }, { alpha }) => elu(x, alpha, alpha)),
  Elu: operator({ alpha: float(1) }, ({ x }, { alpha }) => elu(x, alpha)),
  Selu: operator({ alpha: float(1.67326319), gamma: float(1.05070102) }, ({ x }, { alpha, gamma }) =>
    mul(elu(x, alpha), gamma),
  ),
  Gelu: operator({ approximate: oneOf('none', 'tanh') }, ({ x }, { approximate }) =>
    approximate === 'tanh' ? tanhGelu(x) : ops.gelu(x),
  ),
  HardSigmoid: operator({ alpha: float(0.2), beta: float(0.5) }, ({ x }, { alpha, beta }) =>
    hardSigmoid(x, alpha, beta),
  ),
  LeakyRelu: operator({ alpha: float(0.01) }, ({ x }, { alpha }) => leaky(x, alpha)),
  PRelu: operator({}, (call) => {
    call.weights.mark(call.input(1), 'weight');
    return leaky(call.x, call.input(1));
  }),
  Swish: operator({ alpha: float(1) }, ({ x }, { alpha }) => mul(x, sigmoid(mul(x, alpha)))),
  ThresholdedRelu: operator({ alpha: float(1) }, ({ x }, { alpha }) => where(less(alpha, x), x, 0)),
  Clip: operator({ min: FLOAT, max: FLOAT }, (call, { min, max }) => {
    const [low, high] = [call.optional(1) ?? min, call.optional(2) ?? max];
    for (const at of [1, 2]) call.weights.mark(call.optional(at), 'frozen');
    const raised = low === undefined ? call.x : ops.maximum(call.x, low);
    return high === undefined ? raised : ops.minimum(raised, high);
  }),
};
