/** Ops that put tensors side by side. */
import { cast } from '../ir/build.js';
import type { Node } from '../ir/node.js';
import { sumOfPieces } from '../ir/pieces.js';
import { plus, type Size } from '../ir/size.js';
import { lift, type Result, type Value } from '../runtime/trace/lift.js';
import { axisOf, checkOperands, checkRank, checkSameSize, keyFor } from './arguments.js';
import { reshaped } from './reshape.js';

/** The options of ops that work along one axis. */
export interface AxisOptions {
  /** The axis to work along; 0 by default. */
  axis?: number;
}

function joined(parts: readonly Node[], axis: number): Node {
  let length: Size = 0;
  const pieces = parts.map((node) => {
    const corner = node.shape.map((_, at) => (at === axis ? length : 0));
    length = plus(length, node.shape[axis]);
    return { node, corner };
  });
  const total = sumOfPieces(pieces, parts[0].shape.with(axis, length));
  return parts.every((part) => part.dtype === 'i32') ? cast(total, 'i32') : total;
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

/** Joins tensors along an axis that they have. Their other sizes must agree. */
export function concat<T extends readonly Value[]>(parts: T, options: AxisOptions = {}): Result<T[number]> {
  checkOperands('concat', parts);
  return lift<T[number]>(keyFor('concat', options, ['axis']), parts, (...nodes) => {
    const axis = axisOf('concat', options.axis ?? 0, nodes[0].shape);
    checkAlike('concat', nodes, axis);
    return joined(nodes, axis);
  });
}

/** Joins tensors of one shape along a new axis. */
export function stack<T extends readonly Value[]>(parts: T, options: AxisOptions = {}): Result<T[number]> {
  checkOperands('stack', parts);
  return lift<T[number]>(keyFor('stack', options, ['axis']), parts, (...nodes) => {
    const { shape } = nodes[0];
    const axis = axisOf('stack', options.axis ?? 0, shape, shape.length + 1);
    checkAlike('stack', nodes);
    return joined(
      nodes.map((node) => reshaped(node, shape.toSpliced(axis, 0, 1))),
      axis,
    );
  });
}
