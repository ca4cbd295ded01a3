/** What an expression's surroundings must know before it is built: its indices and its type. */

import { DTYPES, type DType, type ElementType, realTypeOf } from '../../base/dtype.js';
import type { Index } from '../index-map.js';
import type { Node } from '../node.js';
import { fail } from './source.js';
import { nameAdvice, type Symbols } from './symbols.js';
import type { ChainLink, Name, Syntax } from './syntax.js';

export interface ExpressionUsage {
  /** The indices that occur and that no `sum`, `max` or `min` binds, in order of appearance. */
  readonly mentioned: ReadonlySet<Index>;
  /** Those among them that no product within pairs up, and so could sum by itself. */
  readonly needed: ReadonlySet<Index>;
  /** The widest type among the tensors, or among their parts. Numbers, sizes and indices have none. */
  readonly dtype?: DType;
}

const NAMED_NUMBERS = new Map([
  ['inf', Infinity],
  ['nan', Number.NaN],
]);

const NOTHING: ExpressionUsage = { mentioned: new Set(), needed: new Set() };

export function isCast(name: string): name is DType {
  return DTYPES.includes(name as DType);
}

/** A subscript that takes its positions from a tensor. */
export function isLookupSyntax(syntax: Syntax): boolean {
  return syntax.kind === 'read' || (syntax.kind === 'call' && syntax.name === 'i32');
}

/** The value of a number, `inf` or `nan`, with any signs before it. */
export function literalOf(syntax: Syntax): number | undefined {
  if (syntax.kind === 'number') return syntax.value;
  if (syntax.kind === 'name') return syntax.quoted ? undefined : NAMED_NUMBERS.get(syntax.name);
  const negated = syntax.kind === 'sum' && syntax.links.length === 1 ? literalOf(syntax.links[0].value) : undefined;
  return negated === undefined ? undefined : -negated;
}

/** A name without indices in a value: an index, or a scalar. */
export function bareName(syntax: Name, symbols: Symbols): Index | Node {
  const { name, at } = syntax;
  const isDim = symbols.dims.has(name);
  const tensor = symbols.tensors.get(name);
  if (tensor?.shape.length === 0) {
    return isDim ? fail(at, 'name', `'${name}' is both a dim and a scalar. For the scalar, write ${name}[].`) : tensor;
  }
  if (isDim) return symbols.indexOf(syntax);
  if (tensor) fail(at, 'shape', `'${name}' is not a scalar, so it needs indices: ${name}[...].`);
  const advice = nameAdvice(name, [...symbols.tensors.keys(), ...symbols.dims.keys()]);
  fail(at, 'name', `There is no tensor or dim '${name}'.${advice}`);
}

function ofType(dtype: ElementType): ExpressionUsage {
  return { ...NOTHING, dtype: isCast(dtype) ? realTypeOf(dtype) : 'f32' };
}

function union(parts: readonly ExpressionUsage[]): ExpressionUsage {
  return {
    mentioned: new Set(parts.flatMap((part) => [...part.mentioned])),
    needed: new Set(parts.flatMap((part) => [...part.needed])),
    dtype: (['f64', 'f32', 'i32'] as const).find((dtype) => parts.some((part) => part.dtype === dtype)),
  };
}

function without(indices: ReadonlySet<Index>, drops: (index: Index) => boolean): Set<Index> {
  return new Set([...indices].filter((index) => !drops(index)));
}

/** Remembers its answers, since each level of an expression asks about those below it. */
export class Usages {
  private readonly known = new Map<Syntax, ExpressionUsage>();

  constructor(private readonly symbols: Symbols) {}

  of(syntax: Syntax): ExpressionUsage {
    const usage = this.known.get(syntax) ?? this.ofValue(syntax);
    this.known.set(syntax, usage);
    return usage;
  }

  /** The indices that two or more of these factors mention. */
  sharedBy(links: readonly ChainLink[]): Set<Index> {
    const seen = new Set<Index>();
    const shared = new Set<Index>();
    for (const { value } of links) {
      for (const index of this.of(value).mentioned) {
        if (seen.has(index)) shared.add(index);
        seen.add(index);
      }
    }
    return shared;
  }

  /** The indices that a product pairs up. A divisor pairs with nothing. */
  pairedBy(links: readonly ChainLink[]): Set<Index> {
    return this.sharedBy(links.filter((link) => !link.inverse));
  }

  inSubscripts(subscripts: readonly Syntax[]): Index[] {
    const visit = (syntax: Syntax): Index[] => {
      if (isLookupSyntax(syntax)) return [...this.of(syntax).mentioned];
      if (syntax.kind === 'name') return [this.symbols.indexOf(syntax)];
      if (syntax.kind === 'group') return syntax.members.flatMap(visit);
      if ('links' in syntax) return syntax.links.flatMap((link) => visit(link.value));
      return 'size' in syntax ? visit(syntax.value) : [];
    };
    return [...new Set(subscripts.flatMap(visit))];
  }

  /** The indices in the brackets of `sum`, `max` or `min`. */
  boundBy(indices: readonly Syntax[]): Index[] {
    const bound = new Set<Index>();
    for (const syntax of indices) {
      if (syntax.kind !== 'name') fail(syntax.at, 'syntax', 'Expected the name of an index.');
      const index = this.symbols.indexOf(syntax);
      if (bound.has(index)) fail(syntax.at, 'name', `The index '${syntax.name}' is listed twice.`);
      bound.add(index);
    }
    return [...bound];
  }

  private ofValue(syntax: Syntax): ExpressionUsage {
    if (literalOf(syntax) !== undefined) return NOTHING;
    switch (syntax.kind) {
      case 'name': {
        const meaning = bareName(syntax, this.symbols);
        return 'kind' in meaning
          ? ofType(meaning.dtype)
          : { mentioned: new Set([meaning]), needed: new Set([meaning]) };
      }
      case 'read': {
        const { dtype } = ofType(this.symbols.tensor(syntax.tensor).dtype);
        const indices = new Set(this.inSubscripts(syntax.subscripts));
        return { mentioned: indices, needed: indices, dtype };
      }
      case 'sum':
        return union(syntax.links.map((link) => this.of(link.value)));
      case 'product': {
        const all = union(syntax.links.map((link) => this.of(link.value)));
        const paired = this.pairedBy(syntax.links);
        return { ...all, needed: without(all.needed, (index) => paired.has(index)) };
      }
      case 'reduce': {
        const bound = new Set(this.boundBy(syntax.indices));
        const { mentioned, needed, dtype } = this.of(syntax.body);
        const isBound = (index: Index): boolean => bound.has(index);
        return { mentioned: without(mentioned, isBound), needed: without(needed, isBound), dtype };
      }
      case 'call':
        return this.ofCall(syntax);
      case 'modulo':
        return fail(syntax.at, 'syntax', "'%' belongs in an index expression, as in x[(i - j) % 8].");
      default:
        fail(syntax.at, 'syntax', "Expected a value. To multiply, write '*'.");
    }
  }

  private ofCall(syntax: Extract<Syntax, { kind: 'call' }>): ExpressionUsage {
    if (syntax.name === 'size') return NOTHING;
    if (syntax.name === 'grad') return ofType(this.symbols.tensor(syntax).dtype);
    const all = union(syntax.args.map((arg) => this.of(arg)));
    return isCast(syntax.name) ? { ...all, dtype: realTypeOf(syntax.name) } : all;
  }
}
