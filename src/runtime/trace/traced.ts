import type { DType } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import { checkCount, checkOptions } from '../../base/options.js';
import { describeValue } from '../../base/tensor.js';
import type { Node } from '../../ir/node.js';
import { openSize, type Size, times } from '../../ir/size.js';

/**
 * A tensor inside a function that is being compiled or differentiated. It has a shape and a type, but no data yet.
 *
 * @example
 * const layer = (x: Traced): Traced => relu(matmul(x, eye(4)));
 * const kernel = await compile(({ x }) => ({ y: layer(layer(x)) }), { inputs: { x: [1, 4] } });
 */
export class Traced {
  /** @internal */
  readonly node: Node;
  /** Keeps other objects from passing for traced values in TypeScript. */
  declare private readonly isTraced: true;

  /** @internal */
  constructor(node: Node) {
    this.node = node;
  }

  /** The size of each axis: a number, or an open size. */
  get shape(): readonly Size[] {
    return this.node.shape;
  }

  /** The element type. */
  get dtype(): DType {
    return this.node.dtype as DType;
  }

  /** @internal Without this, `x + 1` would quietly be a string. */
  valueOf(): never {
    throw new EinloomError('argument', 'A traced value has no number yet. Use ops such as add(x, 1) on it.');
  }
}

/** The options of `dim`. */
export interface DimOptions {
  /** Allows only multiples of this, as a network needs that halves an image and joins it to the doubled result. */
  multipleOf?: number;
}

/**
 * A size that is known only at run time, such as the batch, for the shape of an input. One kernel serves all its
 * values.
 *
 * @param name Axes with the same name have the same size.
 * @param hint The value that the kernel is first planned for.
 * @param options `multipleOf` allows only some values.
 * @example
 * const kernel = await compile(({ x }) => ({ total: sum(x) }), { inputs: { x: [dim('n', 100)] } });
 * kernel.runSync({ x: ones([3]) }).total; // => 3
 */
export function dim(name: string, hint: number, options: DimOptions = {}): Size {
  if (typeof name !== 'string' || name === '') {
    throw new EinloomError('argument', `dim needs a name, but was given ${describeValue(name)}.`);
  }
  checkCount(hint ?? null, 1, 'hint');
  checkOptions(options, ['multipleOf'], 'dim');
  checkCount(options.multipleOf, 1, 'multipleOf');
  const { multipleOf = 1 } = options;
  if (multipleOf === 1) return openSize({ name, hint });
  return times(openSize({ name: `${name}_over_${multipleOf}`, hint: Math.ceil(hint / multipleOf) }), multipleOf);
}
