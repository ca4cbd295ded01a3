/** Measures the running statistics of batch norms anew, by forward passes alone. */

import type { DType } from '../../../base/dtype.js';
import { EinloomError } from '../../../base/errors.js';
import { inStages } from '../../../base/progress.js';
import type { Tensor } from '../../../base/tensor.js';
import { childrenOf, type InputNode, type Node } from '../../../ir/node.js';
import { nodesOf, usersOf } from '../../../ir/program.js';
import type { Data } from '../../../nn/batches.js';
import { named } from '../../../nn/create.js';
import { replaceNodes } from '../../../nn/graph.js';
import { Model } from '../../../nn/model.js';
import { jvp, vjp } from '../../../ops/derivatives.js';
import { add, cast, div, mul, relu, rsqrt, square, sub } from '../../../ops/elementwise.js';
import { broadcastTo } from '../../../ops/rearrange.js';
import { addAll } from '../../../ops/totals.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { behindViews } from '../../steps/narrowing/wires.js';
import { batchingOf, type PassOptions, sumOverBatches } from '../../steps/statistics.js';
import { asPredicting, extended } from '../../steps/tuning.js';

/** A smaller batch's own statistics are too far from the data's to normalise by. */
const MIN_BATCH = 16;

/** One use of a batch norm, built here or imported: `(x - mean) * (scale * rsqrt(variance + epsilon))`. */
interface NormUse {
  readonly result: Node;
  /** `x - mean`, and the mean as that sees it, in the shape of `x`. */
  readonly offsets: Node;
  readonly spreadMean: Node;
  readonly scale: Node;
  readonly epsilon: Node;
  readonly mean: InputNode;
  readonly variance: InputNode;
}

/** What a node is but for views and casts. */
function sourceOf(node: Node): Node {
  const source = behindViews(node);
  return source.kind === 'map' && source.op === 'cast' ? sourceOf(source.args[0]) : source;
}

/** The operands of a node that is this operation. A product that broadcasts is a contraction. */
function operandsOf(node: Node | undefined, op: string): readonly (Node | undefined)[] {
  const source = node && sourceOf(node);
  const isMatch = source?.kind === 'map' ? source.op === op : source?.kind === 'contract' && op === 'mul';
  return source && isMatch ? childrenOf(source) : [];
}

/** The uses of batch norms in a model that trains as it predicts, each after those that it depends on. */
function usesIn({ contents, frozen }: Model): NormUse[] {
  const isStatistic = (node?: Node): node is InputNode => node?.kind === 'input' && frozen.includes(node.name);
  return nodesOf(contents.program).flatMap((result) => {
    const [offsets, factor] = operandsOf(result, 'mul');
    const [, spreadMean] = operandsOf(offsets, 'sub');
    const [scale, inverse] = operandsOf(factor, 'mul');
    const [, root] = operandsOf(inverse, 'div');
    const [spread, epsilon] = operandsOf(operandsOf(root, 'sqrt')[0], 'add');
    const [mean, variance] = [spreadMean, spread].map((node) => node && sourceOf(node));
    const isNorm = result === sourceOf(result) && isStatistic(mean) && isStatistic(variance);
    return isNorm ? ({ result, offsets, spreadMean, scale, epsilon, mean, variance } as NormUse) : [];
  });
}

/** The batch norms, by the names of their means. */
export const normsOf = (model: Model): string[] => [
  ...new Set(usesIn(asPredicting(model)).map(({ mean }) => mean.name)),
];

/** The same, unless a statistic also serves as something else, as when an exporter has merged equal tensors. */
export function checkedNorms(caller: string, model: Model): string[] {
  const predicting = asPredicting(model);
  const users = usersOf(predicting.contents.program);
  const uses = usesIn(predicting);
  for (const { mean, variance } of uses) {
    const own = uses.filter((use) => use.mean === mean && use.variance === variance);
    const shared = [mean, variance].find((node) => (users.get(node)?.length ?? 0) > own.length);
    if (!shared) continue;
    const problem = `cannot recalibrate the batch norm with '${shared.name}', which has another use too`;
    throw new EinloomError('argument', `${caller} ${problem}. Pass \`recalibrate: false\`.`);
  }
  return normsOf(model);
}

/**
 * The model with these uses normalizing by their batch's own statistics. For each it exposes how far the batch's mean is
 * from the old one, and the mean square of that distance over the batch.
 */
function onBatches(model: Model, uses: readonly NormUse[]): Model {
  const exposed = new Map<string, Node>();
  const replacements = uses.map((use, at) => {
    const replacement = (current: (node: Node) => Node): Node => {
      const [offsets, spreadMean, mean, scale, epsilon] = [
        use.offsets,
        use.spreadMean,
        use.mean,
        use.scale,
        use.epsilon,
      ].map((node) => new Traced(current(node)));
      // Whatever the layout, spreading the mean is linear, and its transpose sums over each channel.
      const spread = (value: Traced): Traced => jvp(spreadMean, mean, value);
      const average = (value: Traced): Traced =>
        div(vjp(spreadMean, mean, value), vjp(spreadMean, mean, broadcastTo(1, value.shape)));
      const shift = average(offsets);
      const centered = sub(offsets, spread(shift));
      const variance = average(square(centered));
      exposed.set(`norm:shift${at}`, shift.node).set(`norm:square${at}`, add(variance, square(shift)).node);
      return mul(centered, spread(mul(scale, rsqrt(add(variance, epsilon))))).node;
    };
    return [use.result, replacement] as const;
  });
  const program = replaceNodes(model.contents.program, new Map(replacements));
  return extended(new Model({ ...model.contents, program }), { outputs: named(exposed) });
}

/** One pass. The variance is that within the batches plus that of their means. A shared norm averages over its uses. */
async function statisticsOf(start: Model, norms: readonly string[], data: Data, options: PassOptions): Promise<Data> {
  const model = asPredicting(start);
  const uses = usesIn(model).filter(({ mean }) => norms.includes(mean.name));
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
