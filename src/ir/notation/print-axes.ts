/** Writes index maps as index expressions that read back as the same maps. */
import { group, type Index, type IndexMap, plainIndex, volume } from '../index-map.js';
import { joinTerms, type Size, sameSize } from '../size.js';
import { sizeText } from './print-names.js';

export type NameOf = (index: Index) => string;

/** A name or a group claims a size for its axis, so it can be used only for an axis of that size. */
function wholeAxis(indexMap: IndexMap, size: Size, nameOf: NameOf): string | undefined {
  const members = indexMap.terms.map((term) => term.index);
  if (members.length === 0 || indexMap.offset !== 0 || indexMap.modulo !== undefined) return undefined;
  const isGroup = group(members).terms.every((term, at) => sameSize(term.coefficient, indexMap.terms[at].coefficient));
  if (!isGroup || !sameSize(volume(members), size)) return undefined;
  return members.length === 1 ? nameOf(members[0]) : `(${members.map(nameOf).join(' ')})`;
}

function signedTerm(coefficient: Size, name?: string): string {
  const isNumber = typeof coefficient === 'number';
  const sign = isNumber && coefficient < 0 ? '-' : '+';
  const scale = isNumber ? String(Math.abs(coefficient)) : `size(${sizeText(coefficient)})`;
  if (name === undefined) return `${sign} ${scale}`;
  return `${sign} ${scale === '1' ? '' : `${scale}*`}${name}`;
}

function expression({ terms, offset, modulo }: IndexMap, nameOf: NameOf): string {
  const parts = terms.map(({ index, coefficient }) => signedTerm(coefficient, nameOf(index)));
  if (offset !== 0 || parts.length === 0) parts.push(signedTerm(offset));
  const sum = joinTerms(parts);
  if (modulo === undefined) return sum;
  return `(${sum}) % ${typeof modulo === 'number' ? modulo : `size(${sizeText(modulo)})`}`;
}

export function readText(indexMap: IndexMap, size: Size, nameOf: NameOf): string {
  return wholeAxis(indexMap, size, nameOf) ?? `${expression(indexMap, nameOf)}${plainIndex(indexMap) ? ' + 0' : ''}`;
}

export function writtenText(indexMap: IndexMap, size: Size, nameOf: NameOf): string {
  return wholeAxis(indexMap, size, nameOf) ?? `${expression(indexMap, nameOf)} : ${sizeText(size)}`;
}
