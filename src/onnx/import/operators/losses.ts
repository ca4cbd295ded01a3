/** Classification losses. The classes are axis 1, which the labels lack. */

import { filled } from '../../../ir/build.js';
import { formatShape, sameShape } from '../../../ir/size.js';
import { takenAlong } from '../../../ops/along.js';
import { checkRank } from '../../../ops/arguments.js';
import { cast, div, equal, mul, neg, where } from '../../../ops/elementwise.js';
import { gather } from '../../../ops/lookup.js';
import { logSoftmax } from '../../../ops/normalize.js';
import { sum } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { type Call, check } from '../call.js';
import { type AttributeValues, INT, type OperatorTable, oneOf, operator } from '../operator.js';
import { checkIntegers } from './lookups.js';

const LOSS = { reduction: oneOf('mean', 'sum', 'none'), ignore_index: INT };

function negativeLogLikelihood(call: Call, logs: Traced, settings: AttributeValues<typeof LOSS>): Traced {
  checkIntegers(call);
  checkRank(call.node.opType, 'the input', logs.node, 2, Infinity);
  const shape = logs.shape.toSpliced(1, 1);
  check(sameShape(call.input(1).shape, shape), `Its labels must have shape ${formatShape(shape)}.`);
  const labels = cast(call.input(1), 'f32');
  const isIgnored = equal(labels, settings.ignore_index ?? Number.NaN);
  const ids = cast(where(isIgnored, 0, labels), 'i32');
  const chosen = reshape(new Traced(takenAlong(logs.node, reshape(ids, logs.shape.with(1, 1)).node, 1)), shape);
  call.weights.mark(call.optional(2), 'frozen');
  const weights = call.has(2) ? gather(call.input(2), ids) : new Traced(filled(1, shape, 'f32'));
  const losses = where(isIgnored, 0, neg(mul(chosen, weights)));
  if (settings.reduction === 'none') return losses;
  return settings.reduction === 'sum' ? sum(losses) : div(sum(losses), sum(where(isIgnored, 0, weights)));
}

export const LOSSES: OperatorTable = {
  NegativeLogLikelihoodLoss: operator(LOSS, (call, settings) => negativeLogLikelihood(call, call.x, settings)),
  SoftmaxCrossEntropyLoss: operator(
    LOSS,
    (call, settings) => {
      const logs = logSoftmax(call.x, { axis: call.axis(1) });
      return [negativeLogLikelihood(call, logs, settings), logs];
    },
    2,
  ),
};
