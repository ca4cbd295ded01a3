/** The meaning of sizes and index expressions, which is the same in bracket strings and in specs. */
import { affine, group, type Index, type IndexMap, plain, span, type Term, volume } from '../index-map.js';
import { formatSize, hinted, monomials, plus, quotient, type Size, sameSize, times, upperBound } from '../size.js';
import { fail, type SourceLocation } from './source.js';
import type { ChainLink, Name, Syntax } from './syntax.js';

export interface IndexOf {
  (name: Name): Index;
  /** Only specs have this, which keeps `size-functions.ts` out of a bundle of `einsum`. */
  readonly roundedSize?: (syntax: Syntax, indexOf: IndexOf) => Size | undefined;
}

/** Repeated squaring of open dims would otherwise make polynomials of any length from a few lines. */
const MAX_TERMS = 64;

function checked(size: Size, at: SourceLocation): Size {
  const terms = monomials(size);
  const fits = terms.every(({ coefficient, dims }) => Number.isSafeInteger(coefficient) && dims.length <= MAX_TERMS);
  return fits && terms.length <= MAX_TERMS ? size : fail(at, 'shape', 'This size is too large.');
}

function divide(a: Size, b: Size, at: SourceLocation): Size {
  return quotient(a, b) ?? fail(at, 'shape', `${formatSize(a)} is not a multiple of ${formatSize(b)}.`);
}

/** The argument, if this is a call of that function with one. */
export const argumentOf = (syntax: Syntax, name: string): Syntax | undefined =>
  syntax.kind === 'call' && syntax.name === name && syntax.args.length === 1 ? syntax.args[0] : undefined;

/** Integer arithmetic in which a name stands for the size of that index. */
export function sizeOf(syntax: Syntax, indexOf: IndexOf): Size {
  const fold = (links: readonly ChainLink[], start: Size, step: (a: Size, b: Size, link: ChainLink) => Size): Size =>
    links.reduce((size, link) => checked(step(size, sizeOf(link.value, indexOf), link), syntax.at), start);
  switch (syntax.kind) {
    case 'name':
      return indexOf(syntax).size;
    case 'number':
      if (!Number.isInteger(syntax.value))
        fail(syntax.at, 'syntax', `Expected a whole number, but found ${syntax.value}.`);
      return checked(syntax.value, syntax.at);
    case 'group':
      return syntax.members.reduce<Size>((size, member) => checked(times(size, sizeOf(member, indexOf)), syntax.at), 1);
    case 'sum':
      return fold(syntax.links, 0, (a, b, { inverse }) => plus(a, times(b, inverse ? -1 : 1)));
    case 'product':
      return fold(syntax.links, 1, (a, b, { inverse, value }) => (inverse ? divide(a, b, value.at) : times(a, b)));
    default: {
      const measured = argumentOf(syntax, 'size');
      const size = measured ? sizeOf(measured, indexOf) : indexOf.roundedSize?.(syntax, indexOf);
      return size ?? fail(syntax.at, 'syntax', 'Expected a size, such as 8, n or 2*n + 1.');
    }
  }
}

/** The size of an axis or an index, which cannot be negative. */
export function extentOf(syntax: Syntax, indexOf: IndexOf): Size {
  const size = sizeOf(syntax, indexOf);
  return typeof size === 'number' && size < 0 ? fail(syntax.at, 'shape', `A size cannot be ${size}.`) : size;
}

function scaled({ terms, offset }: IndexMap, factor: Size, at: SourceLocation): IndexMap {
  const scale = (size: Size): Size => checked(times(size, factor), at);
  return { terms: terms.map((term) => ({ ...term, coefficient: scale(term.coefficient) })), offset: scale(offset) };
}

function membersOf(members: readonly Syntax[], indexOf: IndexOf): Index[] {
  return members.map((member) =>
    member.kind === 'name' ? indexOf(member) : fail(member.at, 'syntax', 'A group holds only the names of indices.'),
  );
}

function affineSum(links: readonly ChainLink[], indexOf: IndexOf): IndexMap {
  const parts = links.map(({ inverse, value }) => scaled(affineOf(value, indexOf), inverse ? -1 : 1, value.at));
  const terms: Term[] = parts.flatMap((part) => part.terms);
  return { terms, offset: parts.reduce<Size>((sum, part) => checked(plus(sum, part.offset), links[0].value.at), 0) };
}

function affineProduct(links: readonly ChainLink[], indexOf: IndexOf): IndexMap {
  let result = affine([], 1);
  for (const { inverse, value } of links) {
    const factor = affineOf(value, indexOf);
    if (inverse) fail(value.at, 'syntax', 'An index expression cannot divide. Split the axis with a group, (i j).');
    if (factor.terms.length === 0) result = scaled(result, factor.offset, value.at);
    else if (result.terms.length === 0) result = scaled(factor, result.offset, value.at);
    else fail(value.at, 'syntax', 'Two indices cannot be multiplied. For the size of n, write size(n).');
  }
  return result;
}

/** Like terms are not yet collected. */
function affineOf(syntax: Syntax, indexOf: IndexOf): IndexMap {
  switch (syntax.kind) {
    case 'name':
      return plain(indexOf(syntax));
    case 'group':
      sizeOf(syntax, indexOf); // Refuses a product that is too large before its strides are made.
      return group(membersOf(syntax.members, indexOf));
    case 'sum':
      return affineSum(syntax.links, indexOf);
    case 'product':
      return affineProduct(syntax.links, indexOf);
    case 'modulo':
      return fail(syntax.at, 'syntax', "'%' must apply to the whole index expression, as in (i - j) % 8.");
    case 'sized':
      return fail(syntax.at, 'syntax', "Only an axis of the result can be given a size with ':'.");
    default:
      if (syntax.kind === 'number' || (syntax.kind === 'call' && syntax.name === 'size')) {
        return affine([], sizeOf(syntax, indexOf));
      }
      fail(syntax.at, 'syntax', 'Expected an index expression, such as i, (i j), 2*i + 1 or (i - j) % 8.');
  }
}

export function indexMapOf(syntax: Syntax, indexOf: IndexOf): IndexMap {
  const isCyclic = syntax.kind === 'modulo';
  const { terms, offset } = affineOf(isCyclic ? syntax.value : syntax, indexOf);
  const modulo = isCyclic ? extentOf(syntax.size, indexOf) : undefined;
  if (modulo === 0) fail(syntax.at, 'shape', 'A modulus must be at least 1.');
  const indexMap = affine(terms, offset, modulo);
  const kept = new Set(indexMap.terms.map((term) => term.index));
  const lost = terms.find((term) => !kept.has(term.index));
  return lost ? fail(syntax.at, 'syntax', `The index '${lost.index.name}' cancels out of this expression.`) : indexMap;
}

/** The size that a plain index or a group claims for its axis. Other expressions may cover any part of one. */
function claimedSize(syntax: Syntax, indexOf: IndexOf): Size | undefined {
  if (syntax.kind === 'name') return indexOf(syntax).size;
  return syntax.kind === 'group' ? volume(membersOf(syntax.members, indexOf)) : undefined;
}

/** An axis that is read. `what` names it, as in `axis 1 of 'x'`. */
export function readAxis(syntax: Syntax, size: Size, what: string, indexOf: IndexOf): IndexMap {
  const indexMap = indexMapOf(syntax, indexOf);
  const claimed = claimedSize(syntax, indexOf);
  if (claimed === undefined || sameSize(claimed, size)) return indexMap;
  const names = indexMap.terms.map((term) => term.index.name).join(' ');
  const subject = syntax.kind === 'name' ? `The index '${names}'` : `The group (${names})`;
  fail(syntax.at, 'shape', `${subject} has size ${formatSize(claimed)}, but ${what} has size ${formatSize(size)}.`);
}

/** An axis that is written. Unless its size is given, it is just long enough for the last position. */
export function writtenAxis(syntax: Syntax, indexOf: IndexOf): { indexMap: IndexMap; size: Size } {
  if (syntax.kind === 'sized')
    return { indexMap: indexMapOf(syntax.value, indexOf), size: extentOf(syntax.size, indexOf) };
  const indexMap = indexMapOf(syntax, indexOf);
  const size = indexMap.modulo ?? claimedSize(syntax, indexOf) ?? checked(plus(span(indexMap).high, 1), syntax.at);
  return { indexMap, size: hinted(size) < 0 ? upperBound(size, 0) : size };
}
