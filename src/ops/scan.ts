import { EinloomError } from '../base/errors.js';
import { checkCount, checkFlag, checkOptions } from '../base/options.js';
import { describeValue } from '../base/tensor.js';
import * as loops from '../ir/loop.js';
import type { Node } from '../ir/node.js';
import { formatShape, formatSize, isOpen, type Size, sameShape, sameSize } from '../ir/size.js';
import { nodesFor, type Result, type Value } from '../runtime/trace/lift.js';
import { Traced } from '../runtime/trace/traced.js';
import {
  checkFunction,
  evaluate,
  type FlatTree,
  flatten,
  type LeafOf,
  nodeOf,
  standIn,
  type Tree,
  type TreeLike,
  withNumbersTyped,
} from './trees.js';

/** The options of `scan`. */
export interface ScanOptions {
  /** Whether to go from the last position to the first. Each output still lies where its step's input does. */
  reverse?: boolean;
  /** The number of steps, for a loop with no `xs`. */
  length?: Size;
}

/** `null` holds no values. */
export type MaybeTree = Tree | null;
/** As `TreeLike`, for a structure that may be `null`. */
export type MaybeTreeLike<S, T> = S extends null ? null : TreeLike<S, T>;
/** What a step of `scan` gives for a carry of the structure `S`. */
export type NextCarry<S> = S extends readonly unknown[] ? readonly Value[] : MaybeTreeLike<S, Value>;
/** As `LeafOf`, for a structure that may be `null`. */
export type MaybeLeafOf<S> = S extends null ? never : LeafOf<S>;

const NOTHING: FlatTree = { values: [], keys: [], outline: 'null', rebuild: () => null as never };

const flattened = (name: string, tree: unknown): FlatTree => (tree === null ? NOTHING : flatten('scan', name, tree));

const titleOf = (name: string, { keys }: FlatTree, at: number): string =>
  keys.length > 0 ? `${name}[${keys[at]}]` : name;

function lengthOf(xs: FlatTree, sequences: readonly Node[], given: Size | undefined): Size {
  if (!isOpen(given)) checkCount(given as number | undefined, 0, 'length');
  if (given === undefined && sequences.length === 0) {
    throw new EinloomError('argument', 'scan: with no `xs`, give the number of steps as `length`.');
  }
  const length = given ?? sequences[0].shape[0];
  for (const [at, { shape }] of sequences.entries()) {
    const title = titleOf('xs', xs, at);
    if (shape.length === 0)
      throw new EinloomError('shape', `scan: ${title} needs an axis to go along, but is a scalar.`);
    if (sameSize(shape[0], length)) continue;
    const steps = `there are ${formatSize(length)} steps`;
    throw new EinloomError('shape', `scan: ${steps}, but ${title} has shape ${formatShape(shape)}.`);
  }
  return length;
}

/** The next value of each carry, in the order of `initial`. */
function nextCarries(initial: FlatTree, currents: readonly Node[], returned: unknown): Node[] {
  const next = flattened('the next carry', returned);
  if (next.outline !== initial.outline) {
    throw new EinloomError('argument', `scan: the next carry must be ${initial.outline}, but is ${next.outline}.`);
  }
  return currents.map((current, at) => {
    const value = next.values[next.keys.length > 0 ? next.keys.indexOf(initial.keys[at]) : at];
    const [node] = nodesFor([value, new Traced(current)]);
    if (sameShape(node.shape, current.shape)) return node;
    const shapes = `${formatShape(current.shape)}, but its next value has shape ${formatShape(node.shape)}`;
    throw new EinloomError('shape', `scan: ${titleOf('the carry', initial, at)} has shape ${shapes}.`);
  });
}

/**
 * A loop that carries a value from step to step, inside one kernel. It gives the last carry, and the steps' outputs
 * stacked. The carry, `xs` and the output are each a value, a list, a record or `null`. On tensors, it compiles on
 * every call.
 *
 * @param step Takes the carry and one slice of `xs`, and gives the next carry and an output. It is called once, with
 *   traced values.
 * @param initial The first carry.
 * @param xs What to loop over, along its first axis.
 * @param options `reverse`, and the `length` of a loop with no `xs`.
 * @example
 * const [total, sums] = scan((carry, x) => [add(carry, x), add(carry, x)], 0, tensor([1, 2, 3]));
 * [total, sums]; // => [6, [1, 3, 6]]
 */
export function scan<const C extends MaybeTree, const X extends MaybeTree, const Y extends MaybeTree>(
  step: (carry: MaybeTreeLike<C, Traced>, x: MaybeTreeLike<X, Traced>) => readonly [NoInfer<NextCarry<C>>, Y],
  initial: C,
  xs: X,
  options?: ScanOptions,
): [
  MaybeTreeLike<C, Result<MaybeLeafOf<C> | MaybeLeafOf<X>>>,
  MaybeTreeLike<Y, Result<MaybeLeafOf<C> | MaybeLeafOf<X>>>,
];
export function scan(
  step: (carry: never, x: never) => unknown,
  initial: unknown,
  xs: unknown = null,
  options: ScanOptions = {},
): unknown {
  checkFunction('scan', step);
  checkOptions(options, ['reverse', 'length'], 'scan');
  checkFlag(options.reverse, 'reverse');
  const first = flattened('`initial`', initial);
  const along = flattened('`xs`', xs);
  const values = withNumbersTyped([...first.values, ...along.values]);
  const standIns = values.map((value) => standIn(value, 'operand'));
  const sequences = standIns.slice(first.values.length);
  const length = lengthOf(along, sequences, options.length);
  const currents = first.values.map((_, at) => loops.carryLike(titleOf('carry', first, at), standIns[at]));
  const slices = sequences.map((sequence, at) => loops.sliceOf(titleOf('x', along, at), sequence));
  const traced = (tree: FlatTree, nodes: readonly Node[]) =>
    tree.rebuild(nodes.map((node) => new Traced(node))) as never;
  const returned = step(
    traced(first, currents),
    traced(
      along,
      slices.map(({ current }) => current),
    ),
  );
  if (!Array.isArray(returned) || returned.length !== 2) {
    const expected = 'must return [carry, output], with null for one that there is not';
    throw new EinloomError('argument', `scan: the function ${expected}, but gave ${describeValue(returned)}.`);
  }
  const carries = nextCarries(first, currents, returned[0]).map((next, at) => ({
    current: currents[at],
    initial: standIns[at],
    next,
  }));
  const ys = flattened('the output', returned[1]);
  const { stacks, finals } = loops.scan({
    length,
    reverse: options.reverse ?? false,
    carries,
    slices,
    outputs: ys.values.map(nodeOf),
  });
  const results = evaluate([...finals, ...stacks], standIns, values);
  return [first.rebuild(results.slice(0, finals.length)), ys.rebuild(results.slice(finals.length))];
}
