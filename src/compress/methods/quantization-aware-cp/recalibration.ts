/** Measures the running statistics of batch norms anew, by forward passes alone. */

import type { DType } from '../../../base/dtype.js';
import { EinloomError } from '../../../base/errors.js';
import { inStages } from '../../../base/progress.js';
import type { Tensor } from '../../../base/tensor.js';
import { usersOf } from '../../../ir/program.js';
import { normUsesIn, onBatches } from '../../../nn/batch-norms.js';
import type { Data } from '../../../nn/batches.js';
import type { Model } from '../../../nn/model.js';
import { batchingOf, type PassOptions, sumOverBatches } from '../../../nn/statistics.js';
import { add, cast, div, mul, relu, square, sub } from '../../../ops/elementwise.js';
import { addAll } from '../../../ops/totals.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { asPredicting } from '../../steps/tuning.js';

/** A smaller batch's own statistics are too far from the data's to normalise by. */
const MIN_BATCH = 16;

/** The batch norms, by the names of their means. */
export const normsOf = (model: Model): string[] => [
  ...new Set(normUsesIn(asPredicting(model)).map(({ mean }) => mean.name)),
];

/** The same, unless a statistic also serves as something else, as when an exporter has merged equal tensors. */
export function checkedNorms(caller: string, model: Model): string[] {
  const predicting = asPredicting(model);
  const users = usersOf(predicting.contents.program);
  const uses = normUsesIn(predicting);
  for (const { mean, variance } of uses) {
    const own = uses.filter((use) => use.mean === mean && use.variance === variance);
    const shared = [mean, variance].find((node) => (users.get(node)?.length ?? 0) > own.length);
    if (!shared) continue;
    const problem = `cannot recalibrate the batch norm with '${shared.name}', which has another use too`;
    throw new EinloomError('argument', `${caller} ${problem}. Pass \`recalibrate: false\`.`);
  }
  return normsOf(model);
}

/** One pass. The variance is that within the batches plus that of their means. A shared norm averages over its uses. */
async function statisticsOf(start: Model, norms: readonly string[], data: Data, options: PassOptions): Promise<Data> {
  const model = asPredicting(start);
  const uses = normUsesIn(model).filter(({ mean }) => norms.includes(mean.name));
  const probed = onBatches(model, uses);
  const outputs = probed.activations.slice(model.activations.length);
  const { count } = batchingOf(model, data, options);
  const measure = (inputs: Record<string, Traced>): Record<string, Traced> => {
    const share = (inputs[model.inputs[0]].shape[0] as number) / count;
    const found = Object.entries(probed.apply(inputs, { outputs }));
    return Object.fromEntries(found.map(([name, value]) => [name, mul(value, share)]));
  };
  const totals = await sumOverBatches(model, data, measure, options);
  const statistics = uses.flatMap(({ mean, variance }) => {
    const own = [...uses.keys()].filter((at) => uses[at].mean === mean);
    const average = (term: (shift: Tensor, squares: Tensor) => Tensor): Tensor =>
      div(addAll(own.map((at) => term(totals[`norm:shift${at}`], totals[`norm:square${at}`]))), own.length);
    return [
      [
        mean.name,
        cast(
          average((shift) => add(model.parameters[mean.name], shift)),
          mean.dtype as DType,
        ),
      ],
      [
        variance.name,
        cast(
          average((shift, squares) => relu(sub(squares, square(shift)))),
          mean.dtype as DType,
        ),
      ],
    ];
  });
  return Object.fromEntries(statistics);
}

/** One pass serves all the norms. With small batches each takes a pass, after those before it have been measured. */
export async function recalibrated<Input extends string, Output extends string>(
  start: Model<Input, Output>,
  data: Data,
  options: PassOptions,
): Promise<Model<Input, Output>> {
  const { count, size } = batchingOf(start, data, options);
  const passes = size < Math.min(count, MIN_BATCH) ? normsOf(start).map((norm) => [norm]) : [normsOf(start)];
  const stage = inStages(passes.length, options);
  let model = start;
  for (const [at, norms] of passes.entries())
    model = model.with({ parameters: await statisticsOf(model, norms, data, { ...options, ...stage(at) }) });
  return model;
}
