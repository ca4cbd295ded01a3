/** A tensor's axes, split into those that are reduced and those that are kept. */
import { affine, type Index, indicesFor, plain, volume } from '../ir/axis.js';
import { cast, contract, filled, map, reduce, view } from '../ir/build.js';
import { type FloatType, promote } from '../ir/dtype.js';
import { FUNCTIONS } from '../ir/functions.js';
import type { Node } from '../ir/node.js';
import type { Size } from '../ir/size.js';
import { type Axes, axesOf } from './arguments.js';

export function toFloat(node: Node): Node {
  return cast(node, promote([node.dtype]));
}

/** An open size as a value. Long sums are blocked, so the count is right to rounding in any type. */
export function openCount(size: Size, dtype: FloatType): Node {
  return contract([{ node: filled(1, [size], dtype), axes: indicesFor([size]).map(plain) }], []);
}

export class Reduction {
  readonly indices: readonly Index[];
  readonly reduced: readonly Index[];
  private readonly kept: readonly Index[];
  private readonly axes: readonly number[];

  constructor(op: string, shape: readonly Size[], axis: Axes | undefined) {
    this.axes = axesOf(op, axis, shape);
    this.indices = indicesFor(shape);
    this.reduced = this.indices.filter((_, at) => this.axes.includes(at));
    this.kept = this.indices.filter((index) => !this.reduced.includes(index));
  }

  sum(x: Node): Node {
    return contract([{ node: toFloat(x), axes: this.indices.map(plain) }], this.kept.map(plain));
  }

  extreme(op: 'max' | 'min', x: Node): Node {
    return reduce(op, x, this.axes);
  }

  /** The sum over the number of terms, less `correction`. */
  mean(x: Node, correction = 0): Node {
    const [total, terms] = [this.sum(x), volume(this.reduced)];
    if (typeof terms === 'number') return map('div', total, Math.max(terms - correction, 0));
    const counts = this.reduced.map(({ size }) =>
      typeof size === 'number' ? size : openCount(size, promote([total.dtype])),
    );
    const count = counts.reduce((a, b) => (typeof a === 'number' && typeof b === 'number' ? a * b : map('mul', a, b)));
    const divisor = correction === 0 ? (count as Node) : map('relu', map('sub', count, correction));
    return map('div', total, divisor);
  }

  centred(x: Node): Node {
    return map('sub', x, this.spread(this.mean(x)));
  }

  /** The root never sees 0, so the gradient there is 0 and not NaN. */
  norm(x: Node, order: number): Node {
    if (order === Infinity) return map('maximum', this.extreme('max', map('abs', x)), 0);
    if (order === 1) return this.sum(map('abs', x));
    const total = this.sum(FUNCTIONS.pow.build(order === 2 ? x : map('abs', x), order));
    const safe = map('where', total, total, 1);
    return map('where', total, order === 2 ? map('sqrt', safe) : map('pow', safe, 1 / order), 0);
  }

  /** What to subtract before `exp`: the maximum where it is finite. The result does not depend on it. */
  shift(x: Node): Node {
    const peak = map('stopGradient', this.extreme('max', x));
    return map('where', map('less', map('abs', peak), Infinity), peak, 0);
  }

  /** Broadcasts a reduced value back to the whole shape. */
  spread(y: Node): Node {
    return view(y, this.kept.map(plain), this.indices);
  }

  /** Puts the reduced axes back, with size 1. */
  keepDims(y: Node): Node {
    const result = this.indices.map((index) => (this.kept.includes(index) ? plain(index) : affine([])));
    const shape = this.indices.map((index) => (this.kept.includes(index) ? index.size : 1));
    return contract([{ node: y, axes: this.kept.map(plain) }], result, shape);
  }
}
