/** Normalizations. Channels are axis 1. */

import { view } from '../../../ir/build.js';
import { affine, indicesFor, plain } from '../../../ir/index-map.js';
import { checkRank, whole } from '../../../ops/arguments.js';
import { add, div, mul, pow, rsqrt, square, sub } from '../../../ops/elementwise.js';
import { layerNorm, rmsNorm } from '../../../ops/normalize.js';
import { broadcastTo } from '../../../ops/rearrange.js';
import { mean } from '../../../ops/reduce.js';
import { Reduction } from '../../../ops/reduction.js';
import { reshape } from '../../../ops/reshape.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { intOf } from '../../nodes.js';
import type { Call } from '../call.js';
import { flag, float, IGNORED, INTS, int, intAmong, type OperatorTable, operator, required } from '../operator.js';
import { alongAxis } from './conversions.js';

const EPSILON = { epsilon: float(1e-5), stash_type: IGNORED };

const axesFrom = ({ shape }: Traced, first: number): number[] => [...shape.keys()].slice(first);

function perChannel({ x, node }: Call, vector: Traced): Traced {
  checkRank(node.opType, 'the input', x.node, 2, Infinity);
  return alongAxis(vector, x, 1);
}

/** Applies inputs 1 and 2, the scale and the bias, in the form that `spread` gives them. */
function scaled(call: Call, x: Traced, spread = (value: Traced): Traced => value): Traced {
  for (const at of [1, 2]) call.weights.mark(call.optional(at), 'weight');
  const product = mul(x, spread(call.input(1)));
  return broadcastTo(call.has(2) ? add(product, spread(call.input(2))) : product, x.shape);
}

/** The mean is subtracted first: folded into the bias, a large one would round away the data. */
const BatchNormalization = operator(
  { ...EPSILON, momentum: IGNORED, spatial: flag(1), training_mode: intAmong(0) },
  (call, { epsilon, spatial }) => {
    const [scale, bias, average, spread] = [1, 2, 3, 4].map((at) => call.input(at));
    for (const statistic of [average, spread]) call.weights.mark(statistic, 'frozen');
    for (const learned of [scale, bias]) call.weights.mark(learned, 'weight');
    const factor = mul(scale, rsqrt(add(spread, epsilon)));
    const placed = (value: Traced): Traced =>
      spatial && call.x.shape.length > 1 ? perChannel(call, value) : reshape(value, call.x.shape.slice(1));
    return add(mul(sub(call.x, placed(average)), placed(factor)), placed(bias));
  },
);

const GroupNormalization = operator({ ...EPSILON, num_groups: required(intOf) }, (call, { epsilon, num_groups }) => {
  const { x } = call;
  checkRank('GroupNormalization', 'the input', x.node, 2, Infinity);
  const grouped = reshape(x, x.shape.toSpliced(1, 1, whole('GroupNormalization', 'num_groups', num_groups, 1), -1));
  const normal = layerNorm(grouped, { axis: axesFrom(grouped, 2), epsilon });
  // Before operator set 21 the scale and the bias have an entry for each group.
  if (call.opset >= 21) return scaled(call, reshape(normal, x.shape), (vector) => perChannel(call, vector));
  return reshape(
    scaled(call, normal, (vector) => alongAxis(vector, grouped, 1)),
    x.shape,
  );
});

const LayerNormalization = operator(
  { ...EPSILON, axis: int(-1) },
  (call, { epsilon, axis: first }) => {
    const { x } = call;
    const axis = axesFrom(call.x, call.axis(first));
    const over = new Reduction('LayerNormalization', x.shape, axis);
    const inverse = new Traced(over.keepDims(over.standardized(x.node, epsilon).inverseDeviation));
    return [scaled(call, layerNorm(x, { axis, epsilon })), mean(x, { axis, keepDims: true }), inverse];
  },
  3,
);

/** What the operator adds to the standard deviation. */
const MIN_DEVIATION = 1e-9;

const MeanVarianceNormalization = operator({ axes: INTS }, ({ x }, { axes = [0, 2, 3] }) => {
  const over = new Reduction('MeanVarianceNormalization', x.shape, axes);
  return new Traced(over.overDeviation(x.node, MIN_DEVIATION));
});

const LRN = operator(
  { alpha: float(1e-4), beta: float(0.75), bias: float(1), size: required(intOf) },
  ({ x }, { alpha, beta, bias, size }) => {
    checkRank('LRN', 'the input', x.node, 2, Infinity);
    const indices = indicesFor(x.shape);
    const near = { name: 'near', size: whole('LRN', 'size', size, 1) };
    const terms = [indices[1], near].map((index) => ({ index, coefficient: 1 }));
    const axes = indices.map(plain).with(1, affine(terms, Math.ceil((1 - size) / 2) + 0));
    // The windows are a view. Each is measured in a unit of its own, in which its squares are in range.
    const windows = view(x.node, axes, [...indices, near]);
    const over = new Reduction('LRN', windows.shape, -1);
    const { values, unit } = over.scaled(windows, Math.sqrt(Math.abs(bias)));
    const [scale, sums] = [unit, over.sum(square(new Traced(values)).node)].map((node) => new Traced(node));
    const base = add(mul(sums, alpha / size), div(div(bias, scale), scale));
    return mul(div(div(x, scale), pow(base, beta)), pow(scale, 1 - 2 * beta));
  },
);

export const NORMS: OperatorTable = {
  BatchNormalization,
  GroupNormalization,
  InstanceNormalization: operator(EPSILON, (call, { epsilon }) =>
    scaled(call, layerNorm(call.x, { axis: axesFrom(call.x, 2), epsilon }), (vector) => perChannel(call, vector)),
  ),
  LayerNormalization,
  RMSNormalization: operator({ ...EPSILON, axis: int(-1) }, (call, { epsilon, axis }) =>
    scaled(call, rmsNorm(call.x, { axis: axesFrom(call.x, call.axis(axis)), epsilon })),
  ),
  LpNormalization: operator(
    { axis: int(-1), p: intAmong(2, 1) },
    ({ x }, { axis, p }) => new Traced(new Reduction('LpNormalization', x.shape, axis).unitNorm(x.node, p as 1 | 2, 0)),
  ),
  MeanVarianceNormalization,
  LRN,
};
