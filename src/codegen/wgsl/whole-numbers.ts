/**
 * Arithmetic on integers, which has the type f64, for a target that has only i32. A nest of that type computes in i32 here,
 * and its buffers hold i32. So each f64 node must be a whole number, and a program with any other is refused.
 *
 * A quotient is whole only once it is rounded. All roundings are first written with `floor`, and `div` then rounds down:
 *
 *     ceil(a / b)    becomes    -floor(-a / b)
 */

import { realTypeOf } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import { cast, contract, map, nameOf } from '../../ir/build.js';
import type { MapOp } from '../../ir/elementwise.js';
import { isView, type MapNode, type Node, scalarValue } from '../../ir/node.js';
import { type Program, rewrite, rootsOf, usersOf } from '../../ir/program.js';
import { isWholeValued, WHOLE_OPS } from '../../ir/whole-numbers.js';
import { baseOf, buffersOf, type LoopNest } from '../loop-nest.js';

/** The arguments of a node, if it is this primitive in f64. */
const argumentsOf = (op: MapNode['op'], node: Node): readonly Node[] | undefined =>
  node.kind === 'map' && node.op === op && node.dtype === 'f64' ? node.args : undefined;

const roundedDown = ([a, b]: readonly Node[]): Node => map('floor', map('div', a, b));
const roundedUp = ([a, b]: readonly Node[]): Node => map('neg', roundedDown([map('neg', a), b]));

/** A test of any f32 as 0 or 1. */
function asFlag(test: Node): Node {
  const [source] = argumentsOf('cast', test) ?? [];
  return source?.dtype === 'f32' ? cast(map('notEqual', source, 0), 'f64') : test;
}

/** The node in f32. A choice between numbers, such as a mask of 0 and -Infinity, is made in f32, which gives the same. */
function narrowed(node: Node): Node {
  const [test, a, b] = argumentsOf('where', node) ?? [];
  if (test) return map('where', cast(test, 'f32'), narrowed(a), narrowed(b));
  if (node.kind !== 'contract' || !isView(node)) return cast(node, 'f32');
  const [{ node: source, axes }] = node.operands;
  return contract([{ node: narrowed(source), axes }], node.result, node.shape);
}

function rewritten(node: Node): Node {
  if (node.kind === 'scan') return { ...node, body: rewrite(node.body, rewritten) };
  if (node.kind !== 'map' || node.args[0].dtype !== 'f64') return node;
  const [first, second, third] = node.args;
  if (node.op === 'where') return map('where', asFlag(first), second, third);
  if (node.op === 'cast' && node.dtype === 'f32' && !isWholeValued(first)) return narrowed(first);
  const fraction = argumentsOf('div', first);
  if (!fraction) return node;
  if (node.op === 'ceil') return roundedUp(fraction);
  const isNegative = map('less', roundedDown(fraction), 0);
  if (node.op === 'less' && scalarValue(second) === 0) return isNegative;
  if (node.op !== 'cast' || node.dtype !== 'i32') return node;
  return cast(map('where', isNegative, roundedUp(fraction), roundedDown(fraction)), 'i32');
}

/** Whether an f64 node can be computed in i32, given that its f64 children can. */
function fitsIntegers(node: Node, users: readonly Node[], isRoot: boolean): boolean {
  if (node.kind === 'constant') return isWholeValued(node);
  if (node.kind !== 'map') return node.kind !== 'semiring';
  if (node.op === 'div') return !isRoot && users.every((user) => argumentsOf('floor', user));
  return node.op === 'cast' ? isWholeValued(node.args[0]) : WHOLE_OPS.includes(node.op);
}

function refuse(node: Node, title: string, remedy: string): never {
  const advice = `${node.dtype === 'c128' ? 'Make it c64' : remedy}, or use the 'wasm' back end.`;
  throw new EinloomError('dtype', `WebGPU has no ${node.dtype}, which is the type of ${title}. ${advice}`);
}

const isWide = ({ dtype }: Node): boolean => realTypeOf(dtype) === 'f64';

function checkNodes(program: Program): void {
  const roots = new Set(rootsOf(program));
  for (const [node, users] of usersOf(program)) {
    if (node.kind === 'scan') checkNodes(node.body);
    if (!isWide(node) || (node.dtype === 'f64' && fitsIntegers(node, users, roots.has(node)))) continue;
    refuse(node, nameOf(node), 'Arithmetic on integers is f64 unless it stays whole, so cast them to f32 first');
  }
}

/** The same program, in which every f64 node is whole but for quotients that are only rounded down. */
export function withWholeNumbers(source: Program): Program {
  for (const node of source.inputs.filter(isWide)) refuse(node, nameOf(node), 'Make it f32');
  const program = rewrite(source, rewritten);
  checkNodes(program);
  for (const { name, node } of program.outputs)
    if (isWide(node)) refuse(node, `the output '${name}'`, 'Cast it to i32 or f32');
  return program;
}

/** Has the f64 buffers of a nest hold i32. */
export function narrowBuffers(nest: LoopNest): LoopNest {
  for (const buffer of buffersOf(nest).map(baseOf)) {
    if (buffer.dtype === 'f64')
      Object.assign(buffer, { dtype: 'i32', data: buffer.data && Int32Array.from(buffer.data) });
  }
  return nest;
}

export const isIntegerNest = ({ dtype }: LoopNest): boolean => dtype === 'f64';

/** The type of a nest's values, one at a time or four. */
export function valueTypeOf(nest: LoopNest, width: number): string {
  if (isIntegerNest(nest)) return width > 1 ? 'vec4i' : 'i32';
  return width > 1 ? 'vec4f' : 'f32';
}

const OPERATORS: Partial<Record<MapOp, string>> = { add: '+', sub: '-', mul: '*' };
const RELATIONS: Partial<Record<MapOp, string>> = { equal: '==', notEqual: '!=', less: '<', lessEqual: '<=' };
const BUILT_INS: Partial<Record<MapOp, string>> = { abs: 'abs', sign: 'sign', maximum: 'max', minimum: 'min' };

/** As `applyOp`, on values of the type i32 or vec4i. Rounding them changes nothing. */
export function applyIntegerOp(op: MapOp, args: readonly string[], type: string): string {
  const [a, b, c] = args;
  if (OPERATORS[op]) return `${a} ${OPERATORS[op]} ${b}`;
  if (RELATIONS[op]) return `${type}((${a}) ${RELATIONS[op]} (${b}))`;
  if (BUILT_INS[op]) return `${BUILT_INS[op]}(${args.join(', ')})`;
  if (op === 'where') return `select(${c}, ${b}, ${a} != ${type}(0))`;
  if (op === 'relu') return `max(${a}, ${type}(0))`;
  if (op === 'neg') return `-(${a})`;
  if (op !== 'div') return a;
  return type === 'i32' ? `floorDivide(${a}, ${b})` : `floorDivideFour(${a}, ${b})`;
}
