/** Borders around a tensor. Zeros and wrapping are index maps; a mirror image or a repeated edge is a lookup. */

import { EinloomError } from '../base/errors.js';
import { checkChoice } from '../base/options.js';
import { cast, gather, map, range } from '../ir/build.js';
import { FUNCTIONS, mod } from '../ir/functions.js';
import { indicesFor, plain } from '../ir/index-map.js';
import type { Node, Subscript } from '../ir/node.js';
import { sizeValue } from '../ir/notation/operands.js';
import { minus, plus, type Size } from '../ir/size.js';
import { liftView } from '../runtime/moves.js';
import { lift, type Result, type Value } from '../runtime/trace/lift.js';
import type { Preserved } from '../runtime/trace/result-types.js';
import { axesOf, describeAxis, keyFor, type Padding, paddingPairs, tracedIfOpen } from './arguments.js';
import { type AxesOptions, sliceAxes } from './rearrange.js';

const MODES = ['zeros', 'reflect', 'symmetric', 'edge', 'wrap'] as const;

/** The options of `pad`. */
export interface PadOptions extends AxesOptions {
  /** What goes before `a b c`: `0 0` by default, `c b` to reflect, `b a` if symmetric, `a a` for the edge, or `b c` to wrap. */
  mode?: 'zeros' | 'reflect' | 'symmetric' | 'edge' | 'wrap';
}

type Mode = (typeof MODES)[number];

/** The position in an axis that each position of its border is a copy of. */
function sourcesOf(positions: Node, length: Node, mode: Mode): Node {
  const last = map('sub', length, 1);
  if (mode === 'edge') return FUNCTIONS.clamp.build(positions, 0, last);
  const period = mode === 'reflect' ? map('maximum', map('add', last, last), 1) : map('add', length, length);
  const phase = mod(positions, period);
  return map('minimum', phase, map('sub', mode === 'reflect' ? period : map('sub', period, 1), phase));
}

function padded(x: Node, axis: number, [before, after]: readonly Size[], mode: Mode): Node {
  const length = x.shape[axis];
  const size = plus(length, plus(before, after));
  if (before === 0 && after === 0) return x;
  if (length === 0) throw new EinloomError('shape', `pad has nothing to repeat where ${describeAxis(['x', x, axis])}.`);
  if (mode === 'wrap') return sliceAxes(x, [axis], () => ({ size, start: minus(0, before), modulo: length }));
  const positions = map('sub', range(size, 'f64'), sizeValue(before, 'f64'));
  const ids = cast(sourcesOf(positions, sizeValue(length, 'f64'), mode), 'i32');
  const indices = indicesFor(x.shape.with(axis, size));
  return gather(x, indices.map<Subscript>(plain).with(axis, { node: ids, axes: [plain(indices[axis])] }), indices);
}

/**
 * Adds zeros at the ends of some axes, or with `mode` copies of the elements there, as NumPy's `pad` does.
 *
 * @param x The tensor to lengthen.
 * @param padding The amount at both ends of every axis, or for each axis an amount or a pair `[before, after]`.
 * @param options The `axis` or axes, which are all of them by default, and the `mode`.
 * @example
 * pad(tensor([1, 2, 3]), [[1, 2]]); // => [0, 1, 2, 3, 0, 0]
 * pad(tensor([1, 2, 3]), 1, { mode: 'reflect' }); // => [2, 1, 2, 3, 2]
 */
export function pad<T extends Value>(x: T, padding: Padding, options: PadOptions = {}): Result<T, Preserved<[T]>> {
  const key = keyFor('pad', options, ['axis', 'mode'], padding);
  const { mode = 'zeros' } = options;
  checkChoice(mode, MODES, 'mode');
  const build = (node: Node): Node => {
    const axes = axesOf('pad', options.axis, node.shape);
    const pairs = paddingPairs('pad', padding, axes.length);
    if (mode !== 'zeros') return axes.reduce((inner, axis, at) => padded(inner, axis, pairs[at], mode), node);
    return sliceAxes(node, axes, (size, at) => ({ size: pairs[at].reduce(plus, size), start: minus(0, pairs[at][0]) }));
  };
  const source = tracedIfOpen(x, padding);
  return mode === 'zeros' ? liftView(key, source, build) : lift(key, [source], build);
}
