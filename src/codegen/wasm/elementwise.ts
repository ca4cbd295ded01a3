/** The elementwise primitives, on vectors. */
import type { MapOp } from '../../ir/elementwise.js';
import type { Code } from './encoding.js';
import type { Local } from './function.js';
import { type Floats, v128 } from './simd.js';

type Emitter = (f: Floats, ...args: Local[]) => Code;

const native =
  (op: Parameters<Floats['op']>[0]): Emitter =>
  (f, ...args) =>
    f.op(op, ...args);

const comparison =
  (op: 'equal' | 'notEqual' | 'less' | 'lessEqual'): Emitter =>
  (f, a, b) =>
    v128.and(f.op(op, a, b), f.constant(1));

/** The pseudo forms pass on a NaN in `a`. One in `b` sets every bit, which is a NaN too. */
const extremum =
  (op: 'pseudoMax' | 'pseudoMin'): Emitter =>
  (f, a, b) =>
    v128.or(f.op(op, a, b), f.op('notEqual', b, b));

const identity: Emitter = (_, x) => x;

/** Each primitive, with about how many instructions it takes. */
const PRIMITIVES: Readonly<Partial<Record<MapOp, readonly [number, Emitter]>>> = {
  neg: [1, native('neg')],
  abs: [1, native('abs')],
  sign: [
    4,
    (f, x) => v128.select(f.op('less', 0, f.op('abs', x)), v128.or(v128.and(x, f.constant(-0)), f.constant(1)), x),
  ],
  sqrt: [6, native('sqrt')],
  floor: [1, native('floor')],
  ceil: [1, native('ceil')],
  round: [1, native('round')],
  relu: [1, (f, x) => f.op('pseudoMax', x, 0)],
  cast: [0, identity],
  stopGradient: [0, identity],
  add: [1, native('add')],
  sub: [1, native('sub')],
  mul: [1, native('mul')],
  div: [6, native('div')],
  maximum: [3, extremum('pseudoMax')],
  minimum: [3, extremum('pseudoMin')],
  equal: [2, comparison('equal')],
  notEqual: [2, comparison('notEqual')],
  less: [2, comparison('less')],
  lessEqual: [2, comparison('lessEqual')],
  where: [4, (f, test, a, b) => v128.select(f.op('notEqual', test, 0), a, b)],
};

export const OP_COST = Object.fromEntries(Object.entries(PRIMITIVES).map(([op, [cost]]) => [op, cost])) as Readonly<
  Record<MapOp, number>
>;

export function applyOp(f: Floats, op: MapOp, args: readonly Local[]): Code {
  return (PRIMITIVES[op] as [number, Emitter])[1](f, ...args);
}
