import { EinloomError } from '../base/errors.js';
import { checkOptions } from '../base/options.js';
import { Batcher } from '../ir/batch.js';
import { input } from '../ir/build.js';
import type { Node } from '../ir/node.js';
import type { Result, Value } from '../runtime/trace/lift.js';
import { Traced } from '../runtime/trace/traced.js';
import { movedAxis } from './along.js';
import { axisOf, checkSameSize, type OperandAxis, perAxis } from './arguments.js';
import {
  checkFunction,
  evaluate,
  flatten,
  type LeafOf,
  nodeOf,
  standIn,
  type Tree,
  type TreeLike,
  withNumbersTyped,
} from './trees.js';

/** The options of `vmap`. */
export interface VmapOptions {
  /** The axis to map over in all the arguments, 0 by default, or one for each. An argument with `null` is shared. */
  inAxes?: number | readonly (number | null)[];
  /** Where the mapped axis goes in each result; 0 by default. */
  outAxis?: number;
}

/**
 * Makes a function of one example into one of many. No loop is made: a product with a shared weight becomes one larger
 * product. On tensors, the new function compiles on every call.
 *
 * @param fn Is called once, with traced values that lack the mapped axis. Each argument, and the result, is a value, a
 *   list or a record.
 * @param options `inAxes` says which axis of each argument to map over, or `null` to share it.
 * @example
 * const dots = vmap((x: Traced, w: Traced) => sum(mul(x, w)), { inAxes: [0, null] });
 * dots(tensor([[1, 2], [3, 4]]), tensor([1, 10])); // => [21, 43]
 */
export function vmap<P extends readonly Tree<Traced>[], O extends Tree>(
  fn: (...args: P) => O,
  options: VmapOptions = {},
): <const A extends { [K in keyof P]: TreeLike<P[K], Value> }>(...args: A) => TreeLike<O, Result<LeafOf<A[number]>>> {
  checkFunction('vmap', fn);
  checkOptions(options, ['inAxes', 'outAxis'], 'vmap');
  return (...args) => {
    const axes = perAxis('vmap', 'inAxes', options.inAxes ?? 0, args.length);
    const trees = args.map((arg, at) => flatten('vmap', `argument ${at}`, arg));
    const values = withNumbersTyped(trees.flatMap((tree) => tree.values));
    const owners = trees.flatMap((tree, at) => tree.values.map(() => at));
    const wholes = values.map((value, at) => standIn(value, `argument ${owners[at]}`));
    const mapped = wholes.flatMap((whole, at): OperandAxis[] => {
      const axis = axes[owners[at]];
      return axis === null ? [] : [[`argument ${owners[at]}`, whole, axisOf('vmap', axis, whole.shape)]];
    });
    if (mapped.length === 0) throw new EinloomError('argument', 'vmap needs an argument to map over.');
    const [[, first, firstAxis]] = mapped;
    const batcher = new Batcher(first.shape[firstAxis]);
    const examples = new Map<Node, Node>();
    for (const place of mapped) {
      checkSameSize('vmap', mapped[0], place);
      const [name, whole, axis] = place;
      const example = input(name, whole.shape.toSpliced(axis, 1), whole.dtype);
      examples.set(whole, example);
      batcher.batched.set(example, movedAxis(whole, axis, 0));
    }
    const traced = wholes.map((whole) => new Traced(examples.get(whole) ?? whole));
    const given = trees.map((tree, at) => tree.rebuild(traced.filter((_, k) => owners[k] === at)));
    const outputs = flatten('vmap', 'the result of the function', fn(...(given as never as P)));
    const nodes = outputs.values.map(nodeOf);
    batcher.extendTo(nodes);
    const results = nodes
      .map((node) => batcher.spread(node))
      .map((node) => movedAxis(node, 0, axisOf('vmap', options.outAxis ?? 0, node.shape)));
    return outputs.rebuild(evaluate(results, wholes, values)) as never;
  };
}
