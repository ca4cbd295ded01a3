/** What all ops do with their arguments: options, axes and sizes. */
import type { DType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { checkOptions } from '../base/options.js';
import { describeValue } from '../base/tensor.js';
import type { Node } from '../ir/node.js';
import { formatShape, formatSize, isOpen, type Size, sameSize } from '../ir/size.js';
import { isTracing, lift, nodesFor, type Result, type Value } from '../runtime/trace/lift.js';
import { Traced } from '../runtime/trace/traced.js';

/** One axis or several. A negative one counts from the end. */
export type Axes = number | readonly number[];

/** The amount to add at both ends of every axis, or for each axis an amount or a pair `[before, after]`. */
export type Padding = number | readonly (number | readonly [Size, Size])[];

/** Refuses unknown options, and gives the key for `lift`. */
export function keyFor(op: string, options: object, known: readonly string[], ...positional: unknown[]): string {
  checkOptions(options, known, op);
  // JSON writes NaN and Infinity as null. Refusing null keeps them from finding a cached kernel.
  const absent = Object.entries(options).find(([, value]) => value === null);
  if (absent) refuse(op, absent[0], 'given a value or left out', null);
  return op + JSON.stringify([options, ...positional]);
}

/** As `keyFor`, for an op with one more option: a number for `liftWithNumber`, which the key leaves out. */
export function keyWithout(number: string, op: string, options: object, known: readonly string[]): string {
  checkOptions(options, [...known, number], op);
  // A null stays, to be refused.
  const others = Object.entries(options).filter(([name, value]) => name !== number || value === null);
  return keyFor(op, Object.fromEntries(others), [...known, number]);
}

function describe(value: unknown): string {
  if (isOpen(value)) return formatSize(value as Size);
  return Array.isArray(value) ? `[${value.map(describe).join(', ')}]` : describeValue(value);
}

export function refuse(op: string, name: string, expected: string, value: unknown): never {
  throw new EinloomError('argument', `${op}: \`${name}\` must be ${expected}, but is ${describe(value)}.`);
}

export function whole(op: string, name: string, value: unknown, least = -Infinity): number {
  if (Number.isSafeInteger(value) && (value as number) >= least) return value as number;
  return refuse(op, name, least > -Infinity ? `a whole number from ${least} up` : 'a whole number', value);
}

export function wholeOrOpen(op: string, name: string, value: unknown, least = -Infinity): Size {
  return isOpen(value) ? (value as Size) : whole(op, name, value, least);
}

export function nonNegative(op: string, name: string, value: number): number {
  return Number.isFinite(value) && value >= 0 ? value : refuse(op, name, 'a finite number from 0 up', value);
}

export function isList(value: unknown): value is readonly unknown[] {
  return Array.isArray(value) && !isOpen(value);
}

/** A value for each of `count` axes, from one for all or a list. */
export function perAxis(op: string, name: string, value: unknown, count: number): unknown[] {
  if (!isList(value)) return Array.from({ length: count }, () => value);
  return value.length === count ? [...value] : refuse(op, name, `one value or a list of ${count}`, value);
}

export function paddingPairs(op: string, padding: unknown, count: number): Size[][] {
  return perAxis(op, 'padding', padding, count).map((entry) =>
    perAxis(op, 'padding', entry, 2).map((amount) => wholeOrOpen(op, 'padding', amount, 0)),
  );
}

/** An axis from 0 up. `rank` exceeds that of the shape where the axis is one of the result. */
export function axisOf(op: string, axis: unknown, shape: readonly Size[], rank = shape.length): number {
  const given = whole(op, 'axis', axis);
  if (given >= -rank && given < rank) return (given + rank) % rank;
  throw new EinloomError('shape', `${op}: axis ${given} is out of range for a tensor of shape ${formatShape(shape)}.`);
}

/** Distinct axes from 0 up, in the order given; all of them when none is given. */
export function axesOf(op: string, axis: unknown, shape: readonly Size[]): number[] {
  if (axis === undefined) return shape.map((_, at) => at);
  const axes = Array.from(isList(axis) ? axis : [axis], (entry) => axisOf(op, entry, shape));
  return new Set(axes).size === axes.length ? axes : refuse(op, 'axis', 'free of repeats', axis);
}

/** An axis of an operand, with the operand's name for messages. */
export type OperandAxis = readonly [name: string, node: Node, axis: number];

export function describeAxis([name, node, axis]: OperandAxis): string {
  return `axis ${axis} of ${name} ${formatShape(node.shape)} has size ${formatSize(node.shape[axis])}`;
}

export function checkSameSize(op: string, a: OperandAxis, b: OperandAxis): void {
  if (sameSize(a[1].shape[a[2]], b[1].shape[b[2]])) return;
  throw new EinloomError('shape', `${op}: ${describeAxis(a)}, but ${describeAxis(b)}.`);
}

export function checkRank(op: string, name: string, node: Node, least: number, most = least): void {
  if (node.shape.length >= least && node.shape.length <= most) return;
  const count = most === least ? least : `${least} ${most < Infinity ? `to ${most}` : 'or more'}`;
  const axes = count === 1 ? 'axis' : 'axes';
  throw new EinloomError(
    'shape',
    `${op}: ${name} must have ${count} ${axes}, but has shape ${formatShape(node.shape)}.`,
  );
}

export function checkOperands(op: string, operands: unknown): void {
  if (Array.isArray(operands) && operands.length > 0) return;
  throw new EinloomError('argument', `${op} needs a list of one tensor or more, but was given ${describe(operands)}.`);
}

export function fixedSize(op: string, place: OperandAxis): number {
  const size = place[1].shape[place[2]];
  if (typeof size === 'number') return size;
  throw new EinloomError('shape', `${op} needs a fixed size where ${describeAxis(place)}, which is open.`);
}

/** An open size has no value outside a trace, so a tensor that meets one joins the trace. */
export function tracedIfOpen<T extends Value>(x: T, sizes: unknown): T {
  const meetsOpen =
    isOpen(sizes) || (isList(sizes) && sizes.flatMap((size) => (isOpen(size) ? [size] : size)).some(isOpen));
  return meetsOpen ? (new Traced(nodesFor([x])[0]) as T) : x;
}

/** A real number that an op is given, such as an epsilon: the number itself, or a scalar that holds it. */
export type NumberSetting = Node | number;

/**
 * As `lift`, for an op with a number that `key` leaves out. On tensors the number is one more operand, so that one
 * kernel serves all its values. In a trace it stays a number.
 */
export function liftWithNumber<T extends Value, D extends DType = DType>(
  key: string,
  values: readonly T[],
  number: number,
  build: (setting: NumberSetting, ...nodes: Node[]) => Node,
): Result<T, D> {
  if (isTracing(values)) return lift(key, values, (...nodes) => build(number, ...nodes));
  return lift(key, [...values, number as T], (...nodes) => build(nodes[values.length], ...nodes.slice(0, -1)));
}
