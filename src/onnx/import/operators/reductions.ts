/** Reductions, running sums, the greatest elements and softmax. */

import { map } from '../../../ir/build.js';
import { minus, product } from '../../../ir/size.js';
import { cumsum } from '../../../ops/cumsum.js';
import { abs, cast, clamp, equal, less, log, square, sub, where } from '../../../ops/elementwise.js';
import { logSoftmax, softmax } from '../../../ops/normalize.js';
import { flip, iota } from '../../../ops/rearrange.js';
import { argmax, argmin, logSumExp, max, mean, min, norm, prod, sum } from '../../../ops/reduce.js';
import { HEADROOM } from '../../../ops/reduction.js';
import { reshape } from '../../../ops/reshape.js';
import { topk } from '../../../ops/sort.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { isFloat, rangeOf } from '../../tensors.js';
import { fixed } from '../call.js';
import { flag, IGNORED, INT, INTS, int, type OnnxOperator, type OperatorTable, operator } from '../operator.js';
import { computedType } from '../values.js';
import { truncated } from './arithmetic.js';

type Reduce = (x: Traced, over: { axis: number[]; keepDims: boolean }) => Traced;

/** `mend` takes a result for integers back into their type. */
function reduction(reduce: Reduce, mend?: (result: Traced, low: number, high: number) => Traced): OnnxOperator {
  return operator({ axes: INTS, keepdims: flag(1), noop_with_empty_axes: flag(0) }, (call, settings) => {
    const given = call.list(1, settings.axes);
    const axis = call.axes(given?.length ? given : settings.noop_with_empty_axes ? [] : undefined);
    const result = reduce(call.x, { axis, keepDims: settings.keepdims !== 0 });
    return mend && !isFloat(call.type()) ? mend(result, ...rangeOf(call.type())) : result;
  });
}

/** The logarithm fits where the sum does not. */
const logSum: Reduce = (x, over) => {
  const total = sum(x, over);
  const rescued = sub(log(sum(new Traced(map('mul', x.node, HEADROOM)), over)), Math.log(HEADROOM));
  return where(less(total, Infinity), log(total), rescued);
};

function position(find: (x: Traced, over: { axis: number; keepDims: boolean }) => Traced): OnnxOperator {
  return operator({ axis: int(0), keepdims: flag(1), select_last_index: flag(0) }, (call, settings) => {
    const over = { axis: call.axis(settings.axis), keepDims: settings.keepdims !== 0 };
    if (!settings.select_last_index) return { value: find(call.x, over), type: 'int64' };
    const last = call.fromSizes([minus(call.x.shape[over.axis], 1)], []).value;
    return { value: cast(sub(last, find(flip(call.x, { axis: over.axis }), over)), 'i32'), type: 'int64' };
  });
}

const CumSum = operator({ exclusive: flag(0), reverse: flag(0) }, (call, { exclusive, reverse }) => {
  const axis = call.axis(fixed(call.size(1), 'its axis'));
  const terms = cast(call.x, computedType(call.type()));
  return cumsum(terms, { axis, exclusive: exclusive !== 0, reverse: reverse !== 0 });
});

const TopK = operator(
  { axis: int(-1), k: INT, largest: flag(1), sorted: IGNORED },
  (call, { axis, k = fixed(call.size(1), 'k'), largest }) => {
    const { values, indices } = topk(call.x, k, { axis: call.axis(axis), largest: largest !== 0 });
    return [values, { value: indices, type: 'int64' }];
  },
  2,
);

/** 1 at the first of the greatest elements along axes that follow each other, and 0 elsewhere. */
function hardmax(x: Traced, { axis: axes }: { axis: number[] }): Traced {
  const [axis] = axes;
  const size = product(axes.map((each) => x.shape[each]));
  const joined = reshape(x, x.shape.toSpliced(axis, axes.length, size));
  const positions = reshape(iota(size), [size, ...joined.shape.slice(axis + 1).map(() => 1)]);
  return reshape(equal(positions, cast(argmax(joined, { axis, keepDims: true }), 'f32')), x.shape);
}

/** Before operator set 13 these work on all the axes from `axis` on, which is 1 by default. */
function normalizing(apply: (x: Traced, over: { axis: number[] }) => Traced): OnnxOperator {
  return operator({ axis: INT }, (call, { axis = call.opset < 13 ? 1 : -1 }) =>
    apply(call.x, { axis: call.opset < 13 ? call.axes(undefined).slice(call.axis(axis)) : [call.axis(axis)] }),
  );
}

export const REDUCTIONS: OperatorTable = {
  ReduceL1: reduction((x, over) => sum(abs(x), over)),
  ReduceL2: reduction(norm, truncated),
  ReduceLogSum: reduction(logSum, truncated),
  ReduceLogSumExp: reduction(logSumExp, truncated),
  ReduceMax: reduction(max, clamp),
  ReduceMean: reduction(mean, truncated),
  ReduceMin: reduction(min, clamp),
  ReduceProd: reduction(prod),
  ReduceSum: reduction(sum),
  ReduceSumSquare: reduction((x, over) => sum(square(x), over)),
  ArgMax: position(argmax),
  ArgMin: position(argmin),
  CumSum,
  TopK,
  Hardmax: normalizing(hardmax),
  Softmax: normalizing(softmax),
  LogSoftmax: normalizing(logSoftmax),
};
