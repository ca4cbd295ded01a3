/** Finds the batch norms in a program that predicts, whether a layer or an imported operator made them. */

import { childrenOf, type InputNode, type Node } from '../ir/node.js';
import { nodesOf } from '../ir/program.js';
import { jvp, vjp } from '../ops/derivatives.js';
import { add, div, mul, rsqrt, square, sub } from '../ops/elementwise.js';
import { broadcastTo } from '../ops/rearrange.js';
import { Traced } from '../runtime/trace/traced.js';
import { named } from './create.js';
import { replaceNodes } from './graph.js';
import { Model } from './model.js';
import { behindViews } from './narrowing/wires.js';

/** One use of a batch norm, built here or imported: `(x - mean) * (scale * rsqrt(variance + epsilon))`. */
export interface NormUse {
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
export function normUsesIn({ contents, frozen }: Model): NormUse[] {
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

/**
 * The model with these uses normalizing by their batch's own statistics. For each it exposes how far the batch's mean is
 * from the old one, as `norm:shift0` and so on, and the mean square of the offsets, as `norm:square0`.
 */
export function onBatches(model: Model, uses: readonly NormUse[]): Model {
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
  return new Model({ ...model.contents, program: { ...program, outputs: [...program.outputs, ...named(exposed)] } });
}
