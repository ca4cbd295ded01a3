/** Writes nests as formulas, for explanations and for comments in generated code. */

import type { MapOp } from '../../ir/elementwise.js';
import { groupMembers, type Index, type IndexMap } from '../../ir/index-map.js';
import { formatSize, hinted, joinTerms, type Size, times } from '../../ir/size.js';
import {
  type Access,
  type Buffer,
  type Expr,
  expressionsOf,
  isAccess,
  type LoopNest,
  subexpressions,
} from '../loop-nest.js';

/** Text that can neither end a comment of any kind, nor start one. */
export function asComment(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu, ' ').replace(/\*(?=\/)|\/(?=\*)/g, '$& ');
}

/** Gives things distinct names, as near to those that they prefer as possible. */
export class Namer<T> {
  private readonly names = new Map<T, string>();
  private readonly taken = new Set<string>();
  private readonly suffixes = new Map<string, number>();

  constructor(private readonly preferred: (item: T) => string) {}

  name = (item: T): string => {
    let name = this.names.get(item);
    if (name !== undefined) return name;
    const base = this.preferred(item);
    let suffix = this.suffixes.get(base) ?? 1;
    for (name = base; this.taken.has(name); ) name = `${base}${++suffix}`;
    this.suffixes.set(base, suffix);
    this.taken.add(name);
    this.names.set(item, name);
    return name;
  };
}

/** The given buffers keep their own names. */
export function bufferNamer(ends: readonly Buffer[], clean = (name: string): string => name): Namer<Buffer> {
  const namer = new Namer<Buffer>((buffer) => clean(buffer.name || (buffer.role === 'constant' ? 'c' : 't')));
  for (const buffer of ends) namer.name(buffer);
  return namer;
}

export function formatIndexMap(map: IndexMap, nameOf: (index: Index) => string, size?: Size): string {
  const members = size === undefined ? undefined : groupMembers(map, size);
  if (members && members.length > 1) return `(${members.map(nameOf).join(' ')})`;
  const signed = (factor: Size, name: string): string => {
    const magnitude = hinted(factor) < 0 ? times(factor, -1) : factor;
    const scale =
      typeof magnitude === 'number' || magnitude.length === 1 ? formatSize(magnitude) : `(${formatSize(magnitude)})`;
    return `${hinted(factor) < 0 ? '-' : '+'} ${name && magnitude === 1 ? name : scale + (name && `*${name}`)}`;
  };
  const parts = map.terms.map(({ index, coefficient }) => signed(coefficient, nameOf(index)));
  if (map.offset !== 0 || parts.length === 0) parts.push(signed(map.offset, ''));
  const sum = joinTerms(parts);
  return map.modulo === undefined ? sum : `(${sum}) % ${formatSize(map.modulo)}`;
}

/** The symbol of each operator, and how tightly it binds. */
const INFIX: Partial<Record<MapOp, readonly [string, number]>> = {
  add: ['+', 1],
  sub: ['-', 1],
  mul: ['*', 2],
  div: ['/', 2],
};

/** Such as `y[b, o] = relu(sum[i](x[b, i] * w[i, o]) + bias[o])`. A part that is used twice is named after it. */
export function formulaOf(nest: LoopNest, nameOf: (buffer: Buffer) => string): string {
  const index = new Namer<Index>(({ name }) => name).name;
  const access = ({ buffer, at }: Access): string => {
    const positions = at.map((position, axis) =>
      isAccess(position) ? access(position) : formatIndexMap(position, index, buffer.shape[axis]),
    );
    return `${nameOf(buffer)}[${positions.join(', ')}]`;
  };
  const parts = expressionsOf(nest).flatMap((root) => [...subexpressions(root)]);
  const args = parts.flatMap((part) => (part.kind === 'apply' ? part.args : []));
  const isLong = (part: Expr): boolean => part.kind === 'apply' || part.kind === 'reduced';
  const shared = [...new Set(args.filter((arg, at) => isLong(arg) && args.indexOf(arg) < at))];

  const use = (expr: Expr, binding: number): string =>
    shared.includes(expr) ? `v${shared.indexOf(expr) + 1}` : write(expr, binding);
  const write = (expr: Expr, binding = 0): string => {
    if (expr.kind === 'load') return access(expr.access);
    if (expr.kind === 'number') return String(nest.dtype === 'f32' ? Number(expr.value.toPrecision(7)) : expr.value);
    if (expr.kind === 'position') return `(${formatIndexMap(expr.axis, index)})`;
    if (expr.kind === 'reduced') {
      const { op, body } = nest.reduction as NonNullable<LoopNest['reduction']>;
      return `${op}[${nest.summed.map(index).join(', ')}](${write(body)})`;
    }
    const [symbol, strength] = INFIX[expr.op] ?? [];
    if (!strength) return `${expr.op}(${expr.args.map((arg) => use(arg, 0)).join(', ')})`;
    const text = `${use(expr.args[0], strength)} ${symbol} ${use(expr.args[1], strength + 1)}`;
    return strength < binding ? `(${text})` : text;
  };
  const head = `${access(nest.store)} ${nest.accumulates ? '+=' : '='} ${write(nest.value)}`;
  const controls = [
    ...(nest.repeats ?? []).map(({ count }) => `${formatSize(count)} times: `),
    nest.condition ? `if ${nameOf(nest.condition)}[]: ` : '',
  ];
  return controls.join('') + [head, ...shared.map((expr, at) => `v${at + 1} = ${write(expr)}`)].join('; ');
}
