/**
 * Turns a contraction that scatters, such as `dx[x + h] += dy[x] * k[h]`, into one that gathers,
 * `dx[i] = dy[i - h] * k[h]`. Each element then has one writer, so that it can be summed in a register.
 */
import {
  type Axis,
  affine,
  group,
  groupMembers,
  type Index,
  indicesFor,
  indicesOf,
  plain,
  plainIndex,
  substitute,
  type Term,
  volume,
} from './axis.js';
import { contract, view } from './build.js';
import { occurrences } from './compose.js';
import type { ContractNode, Node, Operand } from './node.js';
import { hinted, type Size, sameSize, times } from './size.js';

/** A change of variables, and the axis (perhaps longer than the old one) that the result has under it. */
interface Solution {
  readonly replacements: ReadonlyMap<Index, Axis>;
  readonly axis: Axis;
  readonly size: Size;
}

const scaled = (terms: readonly Term[], factor: number): Term[] =>
  terms.map(({ index, coefficient }) => ({ index, coefficient: times(coefficient, factor) }));

/** `i = ±x + rest` gives `x = ±(i - rest)`. */
function solveUnit(axis: Axis, size: Size, pivot: Term): Solution {
  const position = { name: pivot.index.name, size };
  const sign = pivot.coefficient as number;
  const rest = axis.terms.filter((term) => term !== pivot);
  const terms = [{ index: position, coefficient: sign }, ...scaled(rest, -sign)];
  const solved = affine(terms, times(axis.offset, -sign), axis.modulo);
  return { replacements: new Map([[pivot.index, solved]]), axis: plain(position), size };
}

/** `i = s*x + h + offset` falls into `s` phases of `i`, and each phase meets only every `s`-th `h`. */
function solveStrided(offset: number, size: number, pivot: Term, tap: Index): Solution {
  const stride = pivot.coefficient as number;
  const shift = Math.floor(offset / stride);
  const remainder = offset - stride * shift;
  const coarse = { name: pivot.index.name, size: Math.ceil(size / stride) };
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
  return { replacements, axis: group([coarse, phase]), size: coarse.size * stride };
}

function solve(operands: readonly Operand[], result: readonly Axis[], at: number, size: Size): Solution | undefined {
  const axis = result[at];
  // A group that its axis cuts short is computed whole, and cropped.
  const whole = volume(indicesOf([axis]));
  if (axis.terms.length > 1 && groupMembers(axis, whole)) return { replacements: new Map(), axis, size: whole };
  const elsewhere = new Set(result.flatMap((other, k) => (k === at ? [] : other.terms.map((term) => term.index))));
  const bounded = axis.terms
    .filter(({ index }) => !elsewhere.has(index) && occurrences(operands, index).includes(true))
    .sort((a, b) => hinted(b.index.size) - hinted(a.index.size));
  const units = bounded.filter((term) => term.coefficient === 1 || term.coefficient === -1);
  if (axis.modulo !== undefined) {
    const pivot = units.find(
      ({ index }) => sameSize(index.size, size) && !occurrences(operands, index).includes(false),
    );
    return pivot && sameSize(axis.modulo, size) ? solveUnit(axis, size, pivot) : undefined;
  }
  const [pivot, tap] = bounded;
  if (pivot && pivot === units[0]) return solveUnit(axis, size, pivot);
  const isFixed = [size, axis.offset, pivot?.coefficient, tap?.index.size].every((value) => typeof value === 'number');
  if (!isFixed || axis.terms.length !== 2 || tap.coefficient !== 1 || (pivot.coefficient as number) < 2)
    return undefined;
  return solveStrided(axis.offset as number, size as number, pivot, tap.index);
}

/** An axis that has no solution is left to scatter. */
export function gatherForm(node: ContractNode): Node {
  let operands = node.operands;
  const [result, shape] = [[...node.result], [...node.shape]];
  for (let at = 0; at < result.length; at++) {
    const solution = groupMembers(result[at], shape[at]) ? undefined : solve(operands, result, at, shape[at]);
    if (!solution) continue;
    const { replacements } = solution;
    const replace = (axis: Axis): Axis => replacements.get(plainIndex(axis) as Index) ?? substitute(axis, replacements);
    operands = operands.map((operand) => ({ node: operand.node, axes: operand.axes.map(replace) }));
    [result[at], shape[at]] = [solution.axis, solution.size];
  }
  if (operands === node.operands) return node;
  const cropped = indicesFor(node.shape);
  return view(contract(operands, result, shape), cropped.map(plain), cropped);
}
