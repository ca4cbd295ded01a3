/** Measures the running statistics of batch norms anew, by forward passes alone. */

import { inStages } from '../../../base/progress.js';
import type { Tensor } from '../../../base/tensor.js';
import type { Node } from '../../../ir/node.js';
import { nodesOf } from '../../../ir/program.js';
import { type Data, exampleCount } from '../../../nn/batches.js';
import { replaceNodes } from '../../../nn/graph.js';
import { fixedBatchOf, Model } from '../../../nn/model.js';
import { add, cast, div, maximum, mul, square, sub } from '../../../ops/elementwise.js';
import { addAll } from '../../../ops/totals.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { type PassOptions, sumOverBatches } from '../../steps/statistics.js';

/** A smaller batch's own statistics are too far from the data's to normalise by. */
const MIN_BATCH = 16;

/** Each place where the program chooses between a batch's statistic and the running one of this name. */
function choicesOf({ contents }: Model): { name: string; choice: Node; batch: Node }[] {
  return nodesOf(contents.program).flatMap((choice) => {
    const [, batch, running] = choice.kind === 'map' && choice.op === 'where' ? choice.args : [];
    return running?.kind === 'input' && running.role === 'state' ? { name: running.name, choice, batch } : [];
  });
}

/** The names of the batch norms, each after those that it depends on. */
export function normsOf(model: Model): string[] {
  return [...new Set(choicesOf(model).flatMap(({ name }) => /^(.*)\.variance$/s.exec(name)?.[1] ?? []))];
}

/**
 * The model with these norms as they train, and all else as it predicts, so without dropout. Each statistic that they
 * take of a batch is exposed, once for each use.
 */
function onBatches(model: Model, norms: readonly string[]): { probed: Model; uses: Map<string, string[]> } {
  const { program } = model.contents;
  const uses = new Map(
    norms.flatMap((norm) => [`${norm}.mean`, `${norm}.variance`]).map((name) => [name, [] as string[]]),
  );
  const outputs = [...program.outputs];
  const replacements = new Map<Node, (current: (node: Node) => Node) => Node>();
  for (const { name, choice, batch } of choicesOf(model)) {
    const names = uses.get(name);
    if (!names) continue;
    names.push(`${name}:${names.length}`);
    outputs.push({ name: names[names.length - 1], node: choice });
    replacements.set(choice, (current) => current(batch));
  }
  return {
    probed: new Model({ ...model.contents, program: replaceNodes({ ...program, outputs }, replacements) }),
    uses,
  };
}

const averageOf = (values: readonly Tensor[]): Tensor => div(addAll(values), values.length);

/** One pass. The variance is that within the batches plus that of their means, which are taken from the old mean. */
async function statisticsOf(model: Model, norms: readonly string[], data: Data, options: PassOptions): Promise<Data> {
  const { probed, uses } = onBatches(model, norms);
  const count = exampleCount(data);
  const usesOf = (name: string): string[] => uses.get(name) as string[];
  const measure = (inputs: Record<string, Traced>): Record<string, Traced> => {
    const found = probed.apply(inputs, { outputs: [...uses.values()].flat() });
    const share = (Object.values(inputs)[0].shape[0] as number) / (count - (count % (fixedBatchOf(model) ?? 1)));
    const sums = norms.flatMap((norm) =>
      usesOf(`${norm}.mean`).flatMap((name, use) => {
        const shift = sub(found[name], model.parameters[`${norm}.mean`]);
        const variance = usesOf(`${norm}.variance`)[use];
        return [
          [name, mul(shift, share)],
          [variance, mul(add(found[variance], square(shift)), share)],
        ];
      }),
    );
    return Object.fromEntries(sums);
  };
  const totals = await sumOverBatches(model, data, measure, options);
  const statistics = norms.flatMap((norm) => {
    const mean = `${norm}.mean`;
    const variance = `${norm}.variance`;
    const [shifts, squares] = [mean, variance].map((name) => usesOf(name).map((use) => totals[use]));
    const spread = sub(averageOf(squares), averageOf(shifts.map((shift) => square(shift))));
    return [
      [mean, cast(add(model.parameters[mean], averageOf(shifts)), 'f32')],
      [variance, cast(maximum(spread, 0), 'f32')],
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
  const batchSize = Math.min(exampleCount(data), fixedBatchOf(start) ?? options.batchSize ?? MIN_BATCH);
  const passes = batchSize < MIN_BATCH ? normsOf(start).map((norm) => [norm]) : [normsOf(start)];
  const stage = inStages(passes.length, options);
  let model = start;
  for (const [at, norms] of passes.entries())
    model = model.with({ parameters: await statisticsOf(model, norms, data, { ...options, ...stage(at) }) });
  return model;
}
