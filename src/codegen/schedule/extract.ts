/**
 * Cuts a nest in two, for a target that cannot take it whole: `y[i] = f(g(x[i]))` becomes `t[i] = g(x[i])` and
 * `y[i] = f(t[i])`.
 */
import { type Index, indicesOf, plain } from '../../ir/index-map.js';
import { type Expr, indicesOfAccess, type LoopNest, loadsOf, makeBuffer, subexpressions } from '../loop-nest.js';

export const isReduced = (expr: Expr): boolean => expr.kind === 'reduced';

function replaced(expr: Expr, from: Expr, to: Expr, done = new Map([[from, to]])): Expr {
  if (!done.has(expr) && expr.kind === 'apply')
    done.set(expr, { ...expr, args: expr.args.map((arg) => replaced(arg, from, to, done)) });
  return done.get(expr) ?? expr;
}

/** A nest that stores one part of another, and that other reading it back. */
export function extract(nest: LoopNest, part: Expr): [LoopNest, LoopNest] {
  const parts = [...subexpressions(part)];
  const reduction = parts.some(isReduced) ? nest.reduction : undefined;
  const used = new Set<Index>([
    ...loadsOf(part).flatMap(indicesOfAccess),
    ...indicesOf(parts.flatMap((expr) => (expr.kind === 'position' ? expr.axis : []))),
  ]);
  const free = reduction ? nest.free : [...nest.free, ...nest.summed].filter((index) => used.has(index));
  const shape = free.map((index) => index.size);
  const buffer = makeBuffer({
    name: '',
    role: 'intermediate',
    dtype: nest.dtype,
    shape,
    isFixed: nest.phase === 'bind',
  });
  const store = { buffer, at: free.map(plain) };
  const swap = (expr: Expr): Expr => replaced(expr, part, { kind: 'load', access: store });
  const value = swap(nest.value);
  const kept = nest.reduction && [...subexpressions(value)].some(isReduced) ? nest.reduction : undefined;
  return [
    { ...nest, free, summed: reduction ? nest.summed : [], reduction, value: part, store, accumulates: false },
    { ...nest, summed: kept ? nest.summed : [], reduction: kept && { op: kept.op, body: swap(kept.body) }, value },
  ];
}
