/**
 * A function with a gradient of the user's own. The primitive `withCotangent` rewrites the cotangent of one tensor, so the
 * arguments and the results are laid end to end as one vector, which only the backward pass reads:
 *
 *     the vector [x, y] gets the cotangent [0, dy], and passes back [backward(dy), 0]
 */

import { type DType, resultType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { cast, filled, map } from '../ir/build.js';
import { isComplex, type Node } from '../ir/node.js';
import { sumOfPieces } from '../ir/pieces.js';
import { formatShape, plus, product, type Size, sameShape } from '../ir/size.js';
import type { Result, Value } from '../runtime/trace/lift.js';
import { Traced } from '../runtime/trace/traced.js';
import { entries } from './along.js';
import { refuse } from './arguments.js';
import { reshaped } from './reshape.js';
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

const OP = 'customGradient';

/** Where each of some float tensors lies in a vector that holds them all. */
class Packing {
  private readonly starts = new Map<Node, Size>();
  private readonly length: Size = 0;
  private readonly dtype: DType;

  constructor(members: readonly Node[]) {
    for (const member of members) {
      this.starts.set(member, this.length);
      this.length = plus(this.length, product(member.shape));
    }
    this.dtype = resultType(members.map(({ dtype }) => dtype));
  }

  /** The vector with each value in the place of its member, and zeros elsewhere. */
  pack(values: readonly (readonly [member: Node, value: Node])[]): Node {
    const pieces = values.map(([member, value]) => ({
      node: reshaped(cast(value, this.dtype), [product(member.shape)]),
      corner: [this.starts.get(member) as Size],
    }));
    return sumOfPieces(pieces, [this.length]);
  }

  unpack(vector: Node, member: Node): Node {
    const part = reshaped(entries(vector, this.starts.get(member) as Size, product(member.shape)), member.shape);
    return cast(isComplex(part) && !isComplex(member) ? map('real', part) : part, member.dtype as DType);
  }
}

const isFloat = (node: Node): boolean => node.dtype !== 'i32';

/** What `backward` gave, checked, for each float argument. `null` stands for zeros. */
function cotangentsFor(args: readonly Node[], returned: unknown): [Node, Node][] {
  const list = Array.isArray(returned) ? returned : [returned];
  if (list.length !== args.length) {
    const expected = `a gradient or null for each of the ${args.length} arguments`;
    throw new EinloomError('argument', `${OP}: \`backward\` must return ${expected}, but gave ${list.length}.`);
  }
  return args.flatMap((arg, at): [Node, Node][] => {
    if (list[at] === null || !isFloat(arg)) return [];
    const node = nodeOf(flatten(OP, `gradient ${at}`, [list[at]]).values[0]);
    if (sameShape(node.shape, arg.shape)) return [[arg, node]];
    const shapes = `${formatShape(arg.shape)}, but has shape ${formatShape(node.shape)}`;
    throw new EinloomError('shape', `${OP}: the gradient of argument ${at} must have shape ${shapes}.`);
  });
}

/**
 * Gives a function a gradient of your own. What it merely captures gets no gradient.
 *
 * @param fn The function, of traced values.
 * @param backward Takes the cotangent (the gradient of the loss for the result), the result and the arguments. It gives
 *   the gradient of the only argument, or a list with one for each, in which `null` means none. It need not be linear
 *   in the cotangent, but `jvp` takes it to be.
 * @example
 * const clipGradient = customGradient((x) => x, (g) => clamp(g, -1, 1));
 * grad((x) => sum(square(clipGradient(x))), tensor([0.1, 5])); // => [0.2, 1]
 */
export function customGradient<P extends readonly Traced[], O extends Tree>(
  fn: (...args: P) => O,
  backward: (
    cotangent: TreeLike<O, Traced>,
    result: TreeLike<O, Traced>,
    ...args: P
  ) => Value | readonly (Value | null)[],
): <A extends { [K in keyof P]: Value }>(...args: A) => TreeLike<O, Result<LeafOf<A>>> {
  checkFunction(OP, fn);
  if (typeof backward !== 'function') refuse(OP, 'backward', 'a function', backward);
  return (...given) => {
    const values = withNumbersTyped(flatten(OP, 'the arguments', given).values);
    const args = values.map((value, at) => standIn(value, `argument ${at}`));
    const traced = args.map((node) => new Traced(node)) as never as P;
    const outputs = flatten(OP, 'the result of the function', fn(...traced));
    const tree = (nodes: readonly Node[]) =>
      outputs.rebuild(nodes.map((node) => new Traced(node))) as TreeLike<O, Traced>;
    const plain = outputs.values.map(nodeOf);
    const stopped = plain.map((node) => (isFloat(node) ? map('stopGradient', node) : node));
    if (!stopped.some(isFloat)) return outputs.rebuild(evaluate(plain, args, values)) as never;
    const members = [...args, ...stopped].filter(isFloat);
    const packing = new Packing(members);
    const vector = packing.pack(members.map((member) => [member, member]));
    const placeholder = map('stopGradient', vector);
    const cotangents = stopped.map((node) =>
      isFloat(node) ? packing.unpack(placeholder, node) : filled(0, node.shape, 'f32'),
    );
    const passedBack = cotangentsFor(args, backward(tree(cotangents), tree(plain), ...traced));
    const rewired = map(
      'withCotangent',
      vector,
      placeholder,
      passedBack.length > 0 ? packing.pack(passedBack) : filled(0, vector.shape, 'f32'),
    );
    const results = stopped.map((node) =>
      isFloat(node) ? map('withGradient', node, packing.unpack(rewired, node)) : node,
    );
    return outputs.rebuild(evaluate(results, args, values)) as never;
  };
}
