/** Cuts nests that are too large for one function. Engines allow a function 1,000 parameters and 50,000 locals. */

import { type Expr, expressionsOf, type LoopNest, subexpressions } from '../loop-nest.js';
import { extract } from '../schedule/extract.js';

/**
 * A part is stored once it has this many expressions. It then has at most three times as many, and fewer loads. Each
 * load may need a parameter, and each expression a local for every element of a tile.
 */
const PART_SIZE = 256;

const sizeOf = (nest: LoopNest): number =>
  expressionsOf(nest).reduce((size, root) => size + [...subexpressions(root)].length, 0);

/** The first expression, from the leaves up, that has PART_SIZE expressions under it. */
function largePart(nest: LoopNest): Expr | undefined {
  const contents = new Map<Expr, ReadonlySet<Expr>>();
  const search = (expr: Expr): Expr | undefined => {
    if (contents.has(expr)) return undefined;
    const args = expr.kind === 'apply' ? expr.args : [];
    for (const arg of args) {
      const found = search(arg);
      if (found) return found;
    }
    const all = new Set([expr, ...args.flatMap((arg) => [...(contents.get(arg) as Set<Expr>)])]);
    contents.set(expr, all);
    return all.size >= PART_SIZE && expr !== nest.value ? expr : undefined;
  };
  return (nest.reduction && search(nest.reduction.body)) || search(nest.value);
}

export function withinOneFunction(nest: LoopNest): LoopNest[] {
  const parts: LoopNest[] = [];
  let rest = nest;
  while (sizeOf(rest) > 3 * PART_SIZE) {
    const part = largePart(rest);
    if (!part) break;
    const [stored, reader] = extract(rest, part);
    parts.push(stored);
    rest = reader;
  }
  return [...parts, rest];
}
