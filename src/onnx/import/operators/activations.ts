/** Functions of one element. */
import { selfGated } from '../../../ir/functions.js';
import * as ops from '../../../ops/elementwise.js';
import { add, clamp, div, expm1, less, mul, neg, sigmoid, sub, tanh, where } from '../../../ops/elementwise.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { FLOAT, float, type OnnxOperator, type OperatorTable, oneOf, operator } from '../operator.js';

const unary = (apply: (x: Traced) => Traced): OnnxOperator => operator({}, ({ x }) => apply(x));

export const elu = (x: Traced, alpha: number, width = 1): Traced =>
  where(less(x, 0), mul(expm1(div(x, width)), alpha), x);

export const leaky = (x: Traced, slope: Traced | number): Traced => where(less(x, 0), mul(x, slope), x);
export const hardSigmoid = (x: Traced, alpha: number, beta: number): Traced => clamp(add(mul(x, alpha), beta), 0, 1);

const gated = (x: Traced, gate: (x: Traced) => Traced): Traced =>
  new Traced(selfGated(x.node, (node) => gate(new Traced(node)).node));

/** The coefficient of `x³` in the specification's approximation of GELU. */
const GELU_CUBIC = 0.044715;

/** `(1 + tanh(u)) / 2` is `sigmoid(2u)`, which keeps its lower tail. */
const tanhGelu = (x: Traced): Traced =>
  gated(x, (t) => sigmoid(mul(add(t, mul(ops.pow(t, 3), GELU_CUBIC)), 2 * Math.sqrt(2 / Math.PI))));

/** Above this `exp(-x)` is lost beside `exp(x)`, in any type. */
const ONE_SIDED = 20;

/**
 * `near` for small `x`, and otherwise `exp(|x|) / 2` with a factor taken out, since `exp` overflows before its half
 * does.
 */
function hyperbolic(x: Traced, near: Traced, sign: Traced | number): Traced {
  const far = mul(ops.exp(sub(ops.abs(x), 1)), Math.E / 2);
  return where(less(ops.abs(x), ONE_SIDED), mul(near, 0.5), mul(far, sign));
}

/** Far from 0 the slope of `x / (1 + |x|)` is a difference that cancels, so there it is `1 - 1 / (1 + |x|)`. */
export function softsign(x: Traced): Traced {
  const divisor = add(ops.abs(x), 1);
  return where(less(divisor, 2), div(x, divisor), mul(ops.sign(x), sub(1, div(1, divisor))));
}

/** `sqrt(1 - x²)`, in a form that does not cancel near 1. */
const otherLeg = (x: Traced): Traced => ops.sqrt(mul(sub(1, x), add(1, x)));

/** Above this, 1 is lost beside a square, in any type. */
const DOMINANT = 2 ** 27;

/** `log(x + sqrt(x² + 1))`, in forms that neither cancel near 0 nor overflow. */
function asinh(x: Traced): Traced {
  const sign = where(less(x, 0), -1, 1);
  const size = mul(x, sign);
  const square = ops.square(size);
  const near = ops.log1p(add(size, div(square, add(ops.sqrt(add(square, 1)), 1))));
  return mul(sign, where(less(size, DOMINANT), near, add(ops.log(size), Math.LN2)));
}

export const ACTIVATIONS: OperatorTable = {
  Abs: unary(ops.abs),
  Acos: unary((x) => ops.atan2(otherLeg(x), x)),
  Acosh: unary((x) => ops.log1p(add(sub(x, 1), mul(ops.sqrt(sub(x, 1)), ops.sqrt(add(x, 1)))))),
  Asin: unary((x) => ops.atan2(x, otherLeg(x))),
  Asinh: unary(asinh),
  Atan: unary((x) => ops.atan2(x, 1)),
  Atanh: unary((x) => mul(sub(ops.log1p(x), ops.log1p(neg(x))), 0.5)),
  Ceil: unary(ops.ceil),
  Cos: unary(ops.cos),
  Cosh: unary((x) => hyperbolic(x, sub(2, mul(expm1(x), expm1(neg(x)))), 1)),
  Erf: unary(ops.erf),
  Exp: unary(ops.exp),
  Floor: unary(ops.floor),
  HardSwish: unary((x) => gated(x, (t) => hardSigmoid(t, 1 / 6, 0.5))),
  Log: unary(ops.log),
  Mish: unary((x) => gated(x, (t) => tanh(ops.softplus(t)))),
  Neg: unary(neg),
  Reciprocal: unary(ops.reciprocal),
  Relu: unary(ops.relu),
  Round: unary(ops.round),
  Sigmoid: unary(sigmoid),
  Sign: unary(ops.sign),
  Sin: unary(ops.sin),
  Sinh: unary((x) => hyperbolic(x, sub(expm1(x), expm1(neg(x))), ops.sign(x))),
  Softplus: unary(ops.softplus),
  Softsign: unary(softsign),
  Sqrt: unary(ops.sqrt),
  Tan: unary(ops.tan),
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
  Swish: operator({ alpha: float(1) }, ({ x }, { alpha }) =>
    alpha === 1 ? ops.silu(x) : mul(x, sigmoid(mul(x, alpha))),
  ),
  ThresholdedRelu: operator({ alpha: float(1) }, ({ x }, { alpha }) => where(less(alpha, x), x, 0)),
  Clip: operator({ min: FLOAT, max: FLOAT }, (call, { min, max }) => {
    const low = call.optional(1) ?? min;
    const high = call.optional(2) ?? max;
    for (const at of [1, 2]) call.weights.mark(call.optional(at), 'frozen');
    const raised = low === undefined ? call.x : ops.maximum(call.x, low);
    return high === undefined ? raised : ops.minimum(raised, high);
  }),
};
