/** Cuts kernels that touch more buffers than a target can bind at once. */
import { type Index, indicesOf, plain } from '../../ir/axis.js';
import { EinloomError } from '../../ir/errors.js';
import {
  buffersOf,
  type Expr,
  expressionsOf,
  indicesOfAccess,
  type Kernel,
  loadsOf,
  makeBuffer,
  subexpressions,
  titleOf,
  withLookups,
} from '../kernel.js';

const isReduced = (expr: Expr): boolean => expr.kind === 'reduced';

function replaced(expr: Expr, from: Expr, to: Expr, done = new Map([[from, to]])): Expr {
  if (!done.has(expr) && expr.kind === 'apply')
    done.set(expr, { ...expr, args: expr.args.map((arg) => replaced(arg, from, to, done)) });
  return done.get(expr) ?? expr;
}

/** A kernel that stores one part of another, and that other reading it back. */
function extract(kernel: Kernel, part: Expr): [Kernel, Kernel] {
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

/** Stores the part that reads the most buffers and still fits, until the rest fits too. */
export function withinBindings(kernel: Kernel, most: number): Kernel[] {
  if (buffersOf(kernel).length <= most) return [kernel];
  const sourcesOf = (part: Expr): number => {
    const roots =
      kernel.reduction && [...subexpressions(part)].some(isReduced) ? [part, kernel.reduction.body] : [part];
    return new Set(
      roots
        .flatMap(loadsOf)
        .flatMap(withLookups)
        .map(({ buffer }) => buffer),
    ).size;
  };
  const [best] = expressionsOf(kernel)
    .flatMap((root) => [...subexpressions(root)])
    .map((part) => ({ part, sources: sourcesOf(part) }))
    .filter(({ sources }) => sources > 1 && sources < most)
    .sort((a, b) => b.sources - a.sources);
  if (best) return extract(kernel, best.part).flatMap((piece) => withinBindings(piece, most));
  const problem = `Computing ${titleOf(kernel.store.buffer)} needs ${buffersOf(kernel).length} storage buffers at once`;
  throw new EinloomError('memory', `${problem}, but the device leaves ${most}.`);
}
