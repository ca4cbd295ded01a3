/** Ops that put tensors side by side. */

import { ARRAYS, type DType, isStoredType, promote, resultType } from '../base/dtype.js';
import { checkAnyTensor, elementCount, type StoredTensor } from '../base/tensor.js';
import { cast } from '../ir/build.js';
import type { Node } from '../ir/node.js';
import { sumOfPieces } from '../ir/pieces.js';
import { plus, type Size } from '../ir/size.js';
import { liftMoves, MAX_SINGLE_ELEMENTS, type Move, type Mover, moverOf } from '../runtime/moves.js';
import { expand, isComposite, isTracing, nativeValues, type Result, type Value } from '../runtime/trace/lift.js';
import type { Preserved } from '../runtime/trace/result-types.js';
import { axisOf, checkOperands, checkRank, checkSameSize, keyFor } from './arguments.js';
import { reshaped } from './reshape.js';

/** The options of ops that work along one axis. */
export interface AxisOptions {
  /** The axis to work along; 0 by default. */
  axis?: number;
}

/** Where parts go: side by side along `axis`, each as if it had its entry of `shapes`. */
interface Arrangement {
  readonly axis: number;
  readonly shapes: readonly (readonly Size[])[];
}

function joined(parts: readonly Node[], { axis, shapes }: Arrangement): Node {
  let length: Size = 0;
  const pieces = parts.map((part, which) => {
    const node = reshaped(part, shapes[which]);
    const corner = node.shape.map((_, at) => (at === axis ? length : 0));
    length = plus(length, node.shape[axis]);
    return { node, corner };
  });
  const total = sumOfPieces(pieces, shapes[0].with(axis, length));
  return parts.every((part) => part.dtype === 'i32') ? cast(total, 'i32') : total;
}

/** The same by copying: for each position before the axis, a part gives one run. */
function joiner(parts: readonly Node[], arrangement: Arrangement): Mover | undefined {
  const { axis } = arrangement;
  const shapes = arrangement.shapes as readonly number[][];
  const shape = shapes[0].with(
    axis,
    shapes.reduce((total, own) => total + own[axis], 0),
  );
  const count = elementCount(shape.slice(0, axis));
  const stride = elementCount(shape.slice(axis));
  let end = 0;
  const moves = shapes.map((own, operand): Move => {
    const run = elementCount(own.slice(axis));
    end += run;
    return {
      operand,
      from: 0,
      to: end - run,
      loops: [
        { count, from: run, to: stride },
        { count: run, from: 1, to: 1 },
      ],
    };
  });
  const types = parts.map(({ dtype }) => dtype);
  const dtype = types.every((type) => type === 'i32') ? 'i32' : resultType(types);
  // Each part adds to the time that compiling would take.
  return moverOf(parts, { dtype, shape }, moves, MAX_SINGLE_ELEMENTS * parts.length);
}

/** Numbers and stored tensors as plain ones, so that they too can be copied. */
function asPlain(parts: readonly Value[]): readonly Value[] {
  if (isTracing(parts) || parts.some(isComposite)) return parts;
  const values = nativeValues(parts);
  const types = values.map((part, at) =>
    typeof part === 'number' ? undefined : checkAnyTensor(part, `Operand ${at}`),
  );
  const float = promote(types.filter((type) => type !== undefined));
  return values.map((part, at) => {
    const type = types[at];
    if (!type) return { data: ARRAYS[float].of(part as number), shape: [] };
    return isStoredType(type) ? expand(part as StoredTensor) : part;
  });
}

/** `arrange` also checks the operands. */
function join<T extends Value, D extends DType>(
  key: string,
  values: readonly T[],
  arrange: (nodes: readonly Node[]) => Arrangement,
): Result<T, D> {
  return liftMoves(
    key,
    asPlain(values) as readonly T[],
    (...nodes) => joined(nodes, arrange(nodes)),
    (nodes) => joiner(nodes, arrange(nodes)),
  );
}

function checkAlike(op: string, parts: readonly Node[], except?: number): void {
  const [first] = parts;
  for (const [at, part] of parts.entries()) {
    checkRank(op, `operand ${at}`, part, first.shape.length);
    for (const axis of first.shape.keys()) {
      if (axis !== except) checkSameSize(op, ['operand 0', first, axis], [`operand ${at}`, part, axis]);
    }
  }
}

/**
 * Joins tensors along an axis that they have.
 *
 * @param parts The tensors. Their other sizes must agree.
 * @param options The `axis`, which is 0 by default.
 * @example
 * concat([tensor([1, 2]), tensor([3])]); // => [1, 2, 3]
 */
export function concat<const T extends readonly Value[]>(
  parts: T,
  options: AxisOptions = {},
): Result<T[number], Preserved<T>> {
  checkOperands('concat', parts);
  return join<T[number], Preserved<T>>(keyFor('concat', options, ['axis']), parts, (nodes) => {
    const axis = axisOf('concat', options.axis ?? 0, nodes[0].shape);
    checkAlike('concat', nodes, axis);
    return { axis, shapes: nodes.map(({ shape }) => shape) };
  });
}

/**
 * Joins tensors of one shape along a new axis.
 *
 * @param parts The tensors.
 * @param options `axis` is where the new axis goes, 0 by default.
 * @example
 * stack([tensor([1, 2]), tensor([3, 4])], { axis: 1 }); // => [[1, 3], [2, 4]]
 */
export function stack<const T extends readonly Value[]>(
  parts: T,
  options: AxisOptions = {},
): Result<T[number], Preserved<T>> {
  checkOperands('stack', parts);
  return join<T[number], Preserved<T>>(keyFor('stack', options, ['axis']), parts, (nodes) => {
    const { shape } = nodes[0];
    const axis = axisOf('stack', options.axis ?? 0, shape, shape.length + 1);
    checkAlike('stack', nodes);
    return { axis, shapes: nodes.map(() => shape.toSpliced(axis, 0, 1)) };
  });
}
