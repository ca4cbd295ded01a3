/**
 * Contractions with another pair of operations in place of + and x. With `max` and `+`, a matrix product becomes
 *
 *     y[i, k] = max[j](a[i, j] + b[j, k])
 *
 * The "product" still distributes over the "sum", so such a network can be ordered and sliced like any other: see Aji and
 * McEliece, "The generalized distributive law" (2000).
 *
 * The passes over `contract` nodes rely on padding being 0 and on results being added up. So a semiring has a node of
 * its own, with neither: this file spells both out in ordinary nodes. `semiring-steps.ts` later does the same for the rest.
 */

import { type FloatType, promote } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { cast, contract, filled, map, range, semiringProduct, view } from './build.js';
import { staysInside } from './compose.js';
import { withResultSolved } from './gather-form.js';
import { affine, groupMembers, type Index, type IndexMap, indicesFor, indicesOf, plain, span } from './index-map.js';
import {
  type ContractNode,
  type ContractParts,
  indicesIn,
  isComplex,
  type Node,
  type Operand,
  type Semiring,
  type SemiringNode,
} from './node.js';
import { minus, plus, type Size } from './size.js';

/** The product of each semiring, the value of an empty sum, that of an empty product, and its word in a spec. */
export const SEMIRINGS = {
  'max-plus': { product: 'add', zero: -Infinity, one: 0, word: 'maxPlus' },
  'min-plus': { product: 'add', zero: Infinity, one: 0, word: 'minPlus' },
  'max-times': { product: 'mul', zero: 0, one: 1, word: 'maxTimes' },
  log: { product: 'add', zero: -Infinity, one: 0, word: 'logSumExp' },
} as const satisfies Record<Semiring, object>;

export const SEMIRING_NAMES = Object.keys(SEMIRINGS) as Semiring[];

/** The same network with + and x, for drawing it and describing its order. */
export const asOrdinary = (node: SemiringNode): ContractNode => ({
  ...node,
  kind: 'contract',
  result: node.indices.map(plain),
});

/** The positions that an index map reaches, if some may lie outside an axis of this size. */
function overreach(indexMap: IndexMap, size: Size): { start: Size; length: Size } {
  if (staysInside(indexMap, size)) return { start: 0, length: size };
  if (indexMap.modulo !== undefined) return { start: 0, length: indexMap.modulo };
  const { low, high } = span(indexMap);
  return { start: low, length: plus(minus(high, low), 1) };
}

/** The operand on a tensor that is padded with `zero` as far as its index maps reach. */
function paddedWith(zero: number, { node, axes }: Operand): Operand {
  if (axes.every((indexMap, axis) => staysInside(indexMap, node.shape[axis]))) return { node, axes };
  const reaches = axes.map((indexMap, axis) => overreach(indexMap, node.shape[axis]));
  const indices = indicesFor(reaches.map(({ length }) => length));
  const from = indices.map((index, axis) => affine(plain(index).terms, reaches[axis].start));
  const isInside = view(filled(1, node.shape, node.dtype as FloatType), from, indices);
  return {
    node: map('where', isInside, view(node, from, indices), zero),
    axes: axes.map((indexMap, axis) => ({ ...indexMap, offset: minus(indexMap.offset, reaches[axis].start) })),
  };
}

/** The operand that is the semiring's one where `index` equals `indexMap`, and its zero elsewhere. */
function selector(semiring: Semiring, dtype: FloatType, index: Index, indexMap: IndexMap): Operand {
  const { one, zero } = SEMIRINGS[semiring];
  const sides = indicesFor([index.size, index.size]);
  const [rows, columns] = sides.map((side) => view(range(index.size, dtype), [plain(side)], sides));
  return { node: map('where', map('equal', rows, columns), one, zero), axes: [plain(index), indexMap] };
}

/** The same contraction with a result that visits each element once. An axis that does not gets an index of its own. */
function withDenseResult(semiring: Semiring, dtype: FloatType, contraction: ContractParts): ContractParts {
  const { shape } = contraction;
  const operands = [...contraction.operands];
  const written = new Set<Index>();
  const result = contraction.result.map((indexMap, axis) => {
    const members = groupMembers(indexMap, shape[axis]);
    if (members?.every((member) => !written.has(member))) {
      for (const member of members) written.add(member);
      return indexMap;
    }
    const position = { name: 'position', size: shape[axis] };
    operands.push(selector(semiring, dtype, position, indexMap));
    return plain(position);
  });
  return { operands, result, shape };
}

/** A contraction in a semiring. A position outside an operand, or one that nothing is written to, is the semiring's zero. */
export function contractIn(semiring: Semiring, contraction: ContractParts): Node {
  const complex = contraction.operands.find(({ node }) => isComplex(node));
  if (complex)
    throw new EinloomError(
      'dtype',
      `The semiring '${semiring}' is for real numbers, but an operand is ${complex.node.dtype}.`,
    );
  const dtype = promote(contraction.operands.map(({ node }) => node.dtype)) as FloatType;
  const { operands, result, shape } = withDenseResult(semiring, dtype, withResultSolved(contraction));
  const padded = operands.map(({ node, axes }) =>
    paddedWith(SEMIRINGS[semiring].zero, { node: cast(node, dtype), axes }),
  );
  const read = new Set(indicesIn(padded));
  const indices = indicesOf(result).filter((index) => read.has(index));
  const whole = contract(
    [{ node: semiringProduct(semiring, padded, indices), axes: indices.map(plain) }],
    result,
    shape,
  );
  // Solving may have lengthened an axis.
  const cropped = indicesFor(contraction.shape);
  return view(whole, cropped.map(plain), cropped);
}
