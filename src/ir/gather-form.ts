/**
 * Turns a contraction that scatters into one that gathers. Each element then has one writer, so that it can be summed in
 * a register.
 *
 *     dx[x + h] += dy[x] * k[h]    becomes    dx[i] = dy[i - h] * k[h]
 *
 * Each axis of the result is an equation, `i = x + h`, which is solved for one of its indices, the *pivot*. The short
 * index that remains, `h`, is the *tap*.
 */

import { contract, view } from './build.js';
import { occurrences } from './compose.js';
import { ceilDivide } from './derived.js';
import {
  affine,
  group,
  groupMembers,
  type Index,
  type IndexMap,
  indicesFor,
  indicesOf,
  isBijection,
  plain,
  plainIndex,
  span,
  substitute,
  type Term,
  volume,
} from './index-map.js';
import {
  type ContractNode,
  type ContractParts,
  childrenOf,
  indicesIn,
  type Node,
  type Operand,
  summedIndices,
} from './node.js';
import { atMost, hinted, plus, product, type Size, sameSize, times } from './size.js';

/** Gathering multiplies by the zeros around an operand. This is how many times the original's work it may take. */
const MAX_WASTE = 1.4;
/** With fewer terms in each product than this, storing the products costs more than the waste. */
const MIN_DEPTH = 8;
/** How many times larger than the largest of the tensors the stored products may be. */
const MAX_GROWTH = 8;

/** A change of variables, and the axis (perhaps longer than the old one) that the result has under it. */
interface ChangeOfVariables {
  readonly replacements: ReadonlyMap<Index, IndexMap>;
  readonly indexMap: IndexMap;
  readonly size: Size;
}

const scaled = (terms: readonly Term[], factor: number): Term[] =>
  terms.map(({ index, coefficient }) => ({ index, coefficient: times(coefficient, factor) }));

/** `i = ±x + rest` gives `x = ±(i - rest)`. */
function solveUnit(indexMap: IndexMap, size: Size, pivot: Term): ChangeOfVariables {
  const position = { name: pivot.index.name, size };
  const sign = pivot.coefficient as number;
  const rest = indexMap.terms.filter((term) => term !== pivot);
  const terms = [{ index: position, coefficient: sign }, ...scaled(rest, -sign)];
  const solved = affine(terms, times(indexMap.offset, -sign), indexMap.modulo);
  return { replacements: new Map([[pivot.index, solved]]), indexMap: plain(position), size };
}

/** `i = s*x + h + offset` falls into `s` phases of `i`, and each phase meets only every `s`-th `h`. */
function solveStrided(offset: number, size: Size, pivot: Term, tap: Index): ChangeOfVariables {
  const stride = pivot.coefficient as number;
  const shift = Math.floor(offset / stride);
  const remainder = offset - stride * shift;
  const coarse = { name: pivot.index.name, size: ceilDivide(size, stride) };
  const phase = { name: 'phase', size: stride };
  const step = { name: tap.name, size: Math.ceil(((tap.size as number) + remainder) / stride) };
  const replacements = new Map([
    [
      pivot.index,
      affine(
        [
          { index: coarse, coefficient: 1 },
          { index: step, coefficient: -1 },
        ],
        0 - shift,
      ),
    ],
    [tap, affine(group([step, phase]).terms, 0 - remainder)],
  ]);
  return { replacements, indexMap: group([coarse, phase]), size: times(coarse.size, stride) };
}

function solve(
  operands: readonly Operand[],
  result: readonly IndexMap[],
  at: number,
  size: Size,
): ChangeOfVariables | undefined {
  const indexMap = result[at];
  // A group that its axis cuts short is computed whole, and cropped.
  const whole = volume(indicesOf([indexMap]));
  if (indexMap.terms.length > 1 && groupMembers(indexMap, whole))
    return { replacements: new Map(), indexMap, size: whole };
  const elsewhere = new Set(result.flatMap((other, k) => (k === at ? [] : other.terms.map((term) => term.index))));
  const bounded = indexMap.terms
    .filter(({ index }) => !elsewhere.has(index) && occurrences(operands, index).includes(true))
    .sort((a, b) => hinted(b.index.size) - hinted(a.index.size));
  const units = bounded.filter((term) => term.coefficient === 1 || term.coefficient === -1);
  if (indexMap.modulo !== undefined) {
    const pivot = units.find(
      ({ index }) => sameSize(index.size, size) && !occurrences(operands, index).includes(false),
    );
    return pivot && sameSize(indexMap.modulo, size) ? solveUnit(indexMap, size, pivot) : undefined;
  }
  const [pivot, tap] = bounded;
  if (pivot && pivot === units[0]) return solveUnit(indexMap, size, pivot);
  const isFixed = [indexMap.offset, pivot?.coefficient, tap?.index.size].every((value) => typeof value === 'number');
  if (!isFixed || indexMap.terms.length !== 2 || tap.coefficient !== 1 || (pivot.coefficient as number) < 2)
    return undefined;
  return solveStrided(indexMap.offset as number, size, pivot, tap.index);
}

/** `node` with each axis of its result solved that can be, and perhaps lengthened. The others are left to scatter. */
export function withResultSolved(node: ContractParts): ContractParts {
  let operands = node.operands;
  const result = [...node.result];
  const shape = [...node.shape];
  for (let at = 0; at < result.length; at++) {
    const solution = groupMembers(result[at], shape[at]) ? undefined : solve(operands, result, at, shape[at]);
    if (!solution) continue;
    const { replacements } = solution;
    const replace = (indexMap: IndexMap): IndexMap =>
      replacements.get(plainIndex(indexMap) as Index) ?? substitute(indexMap, replacements);
    operands = operands.map((operand) => ({ node: operand.node, axes: operand.axes.map(replace) }));
    result[at] = solution.indexMap;
    shape[at] = solution.size;
  }
  return { operands, result, shape };
}

/** Whether an axis of a result is one index, shifted or reversed, that leaves some positions unwritten. */
function isPadding(indexMap: IndexMap, size: Size, others: readonly IndexMap[]): boolean {
  if (indexMap.terms.length !== 1 || indexMap.modulo !== undefined) return false;
  const [{ index, coefficient }] = indexMap.terms;
  if ((coefficient !== 1 && coefficient !== -1) || indicesOf(others).includes(index)) return false;
  const { low, high } = span(indexMap);
  return !atMost(low, 0) || !atMost(size, plus(high, 1));
}

/** The product with a plain axis for each index of the `deferred` axes, and then a step that only puts it in place. */
function inTwoSteps(node: ContractNode, deferred: readonly boolean[]): Node {
  const written = node.result.flatMap((indexMap, at) => (deferred[at] ? [] : { indexMap, size: node.shape[at] }));
  const spread = indicesOf(node.result.filter((_, at) => deferred[at]));
  const carried = indicesFor(written.map(({ size }) => size));
  const innerResult = [...spread.map(plain), ...written.map(({ indexMap }) => indexMap)];
  const indices = [...spread, ...carried];
  const innerShape = indices.map((index) => index.size);
  const products = gatherForm(contract(node.operands, innerResult, innerShape));
  const remaining = carried.map(plain);
  const result = node.result.map((indexMap, at) => (deferred[at] ? indexMap : (remaining.shift() as IndexMap)));
  return gatherForm(contract([{ node: products, axes: indices.map(plain) }], result, node.shape));
}

const workOf = ({ operands, result }: ContractParts): number => hinted(volume(indicesIn([...result, ...operands])));

/** Whether to multiply first and add the overlapping products up after, as col2im does. */
function prefersOverlapAdd(node: ContractNode, gathered: ContractParts): boolean {
  const products = hinted(volume(indicesOf(node.result)));
  const largest = Math.max(...[node, ...childrenOf(node)].map(({ shape }) => hinted(product(shape))));
  const isWasteful = workOf(gathered) > MAX_WASTE * workOf(node);
  return isWasteful && workOf(node) >= MIN_DEPTH * products && products <= MAX_GROWTH * largest;
}

export function gatherForm(node: Node): Node {
  if (node.kind !== 'contract' || isBijection(node.result, node.shape)) return node;
  const onlyMoves = node.operands.length === 1 && summedIndices(node).length === 0;
  // Padding is an exact zero. Gathered, it would be a product with zero, and would cost as much as the rest.
  const padded = node.result.map((indexMap, at) => isPadding(indexMap, node.shape[at], node.result.toSpliced(at, 1)));
  if (!onlyMoves && padded.includes(true)) return inTwoSteps(node, padded);
  const gathered = withResultSolved(node);
  if (gathered.operands === node.operands) return node;
  const everyAxis = node.result.map(() => true);
  if (!onlyMoves && prefersOverlapAdd(node, gathered)) return inTwoSteps(node, everyAxis);
  const cropped = indicesFor(node.shape);
  return view(contract(gathered.operands, gathered.result, gathered.shape), cropped.map(plain), cropped);
}
