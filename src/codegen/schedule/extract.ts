/** Cuts a kernel in two, for a target that cannot take it whole. */
import { type Index, indicesOf, plain } from '../../ir/index-map.js';
import { type Expr, indicesOfAccess, type LoopNest, loadsOf, makeBuffer, subexpressions } from '../loop-nest.js';

export const isReduced = (expr: Expr): boolean => expr.kind === 'reduced';

function replaced(expr: Expr, from: Expr, to: Expr, done = new Map([[from, to]])): Expr {
  if (!done.has(expr) && expr.kind === 'apply')
    done.set(expr, { ...expr, args: expr.args.map((arg) => replaced(arg, from, to, done)) });
  return done.get(expr) ?? expr;
}

/** A kernel that stores one part of another, and that other reading it back. */
export function extract(kernel: LoopNest, part: Expr): [LoopNest, LoopNest] {
  const parts = [...subexpressions(part)];
  const reduction = parts.some(isReduced) ? kernel.reduction : undefined;
  const used = new Set<Index>([
    ...loadsOf(part).flatMap(indicesOfAccess),
    ...indicesOf(parts.flatMap((expr) => (expr.kind === 'position' ? expr.axis : []))),
  ]);
  const free = reduction ? kernel.free : [...kernel.free, ...kernel.summed].filter((index) => used.has(index));
  const shape = free.map((index) => index.size);
  const buffer = makeBuffer({
    name: '',
    role: 'intermediate',
    dtype: kernel.dtype,
    shape,
    isFixed: kernel.phase === 'bind',
  });
  const store = { buffer, at: free.map(plain) };
  const swap = (expr: Expr): Expr => replaced(expr, part, { kind: 'load', access: store });
  const value = swap(kernel.value);
  const kept = kernel.reduction && [...subexpressions(value)].some(isReduced) ? kernel.reduction : undefined;
  return [
    { ...kernel, free, summed: reduction ? kernel.summed : [], reduction, value: part, store, accumulates: false },
    { ...kernel, summed: kept ? kernel.summed : [], reduction: kept && { op: kept.op, body: swap(kept.body) }, value },
  ];
}
