/**
 * Finds the sizes of a bracket string's indices that are not a whole axis anywhere. An axis with one unknown index in it
 * determines that index, by one of three rules, and each size found may leave another axis with only one unknown.
 *
 *     (h w) over an axis of 12, with w = 4, gives h = 3;    x + k over an axis of 10, with k = 3, gives x = 8
 */

import { floorDivide } from '../derived.js';
import { type Index, type IndexMap, span, volume } from '../index-map.js';
import { formatSize, hinted, minus, plus, quotient, type Size, times } from '../size.js';
import { type IndexOf, indexMapOf } from './index-expression.js';
import type { IndexTable } from './labels.js';
import { fail } from './source.js';
import type { Name, Syntax } from './syntax.js';

interface NameUses {
  /** Each use of a name as an index. */
  readonly indices: Name[];
  /** The names whose sizes go into coefficients, offsets or the modulus. */
  readonly measured: Name[];
}

/** One axis of an operand. */
interface AxisRead extends NameUses {
  readonly syntax: Syntax;
  readonly size: Size;
  readonly what: string;
}

export function namesIn(root: Syntax): NameUses {
  const names: NameUses = { indices: [], measured: [] };
  const visit = (syntax: Syntax, list: Name[]): void => {
    if (syntax.kind === 'name') list.push(syntax);
    else if ('links' in syntax) for (const link of syntax.links) visit(link.value, list);
    else if (syntax.kind === 'call') for (const arg of syntax.args) visit(arg, names.measured);
    else if ('size' in syntax) {
      visit(syntax.value, list);
      visit(syntax.size, names.measured);
    } else if (syntax.kind === 'group') {
      for (const member of syntax.members) visit(member, list);
      if (syntax !== root) for (const member of syntax.members.slice(1)) visit(member, names.measured);
    }
  };
  visit(root, names.indices);
  return names;
}

/** Each rule gets the axis with the unknown index in it at size 1. */
type SizeRule = (read: AxisRead, indexMap: IndexMap, unknown: Index) => Size | undefined;

const byDivision: SizeRule = ({ syntax, size, what, indices }, indexMap, unknown) => {
  const rest = volume(indexMap.terms.map((term) => term.index));
  if (rest === 0 || indices.length > indexMap.terms.length) return undefined;
  const found = quotient(size, rest);
  if (found !== undefined) return found;
  const group = `(${indices.map(({ name }) => name).join(' ')})`;
  const sizes = `size ${formatSize(size)}, which is not a multiple of ${formatSize(rest)}`;
  fail(syntax.at, 'shape', `No size of '${unknown.name}' fits the group ${group}: ${what} has ${sizes}.`);
};

/** A negative offset is padding, and the same padding is assumed at the far end. */
const byWindow: SizeRule = ({ syntax, size, what }, indexMap, unknown) => {
  const step = indexMap.terms.find((term) => term.index === unknown)?.coefficient as Size;
  const padding = hinted(indexMap.offset) < 0 ? times(indexMap.offset, -1) : 0;
  const { low, high } = span(indexMap);
  const descends = hinted(step) < 0;
  const room = plus(padding, descends ? low : minus(minus(size, 1), high));
  const stride = descends ? times(step, -1) : step;
  const steps = typeof stride === 'number' ? floorDivide(room, stride) : quotient(room, stride);
  if (typeof steps === 'number' && steps < -1) {
    fail(syntax.at, 'shape', `No size of '${unknown.name}' keeps this inside ${what}, of size ${formatSize(size)}.`);
  }
  return steps === undefined ? undefined : plus(steps, 1);
};

const byModulus: SizeRule = (_, indexMap) => indexMap.modulo;

/** From the strictest to the weakest, by the kind of expression. */
const RULES = [byDivision, byWindow, byModulus];
const STAGES: Partial<Record<Syntax['kind'], number>> = { group: 0, sum: 1, product: 1, modulo: 2 };

export function inferSizes(reads: readonly AxisRead[], table: IndexTable, indexOf: IndexOf): void {
  const stacks = RULES.map((): AxisRead[] => []);
  const blockedBy = new Map<string, AxisRead[]>();
  const enqueue = (list: readonly AxisRead[] = []): void => {
    for (const read of list.toReversed()) stacks[STAGES[read.syntax.kind] as number]?.push(read);
  };
  const solve = (read: AxisRead, rule: SizeRule): void => {
    const isUnknown = ({ name }: Name): boolean => !table.get(name);
    const names = new Set([...read.indices, ...read.measured].filter(isUnknown).map(({ name }) => name));
    const [first] = names;
    if (names.size !== 1 || read.measured.some(isUnknown)) {
      for (const name of names) {
        if (!blockedBy.has(name)) blockedBy.set(name, []);
        blockedBy.get(name)?.push(read);
      }
      return;
    }
    const unknown = { name: first, size: 1 };
    const indexMap = indexMapOf(read.syntax, (name) => (name.name === first ? unknown : indexOf(name)));
    const size = rule(read, indexMap, unknown);
    if (size === undefined) return;
    table.bind(first, size, read.what);
    enqueue(blockedBy.get(first));
  };
  enqueue(reads);
  // Each size found may let a stricter rule apply.
  for (let stage = 0; stage >= 0; stage = stacks.findIndex(({ length }) => length > 0)) {
    const read = stacks[stage].pop();
    if (read) solve(read, RULES[stage]);
  }
}
