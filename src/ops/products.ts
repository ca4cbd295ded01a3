/** Products of tensors. Each is one contraction, so inside a trace it merges with those that use it. */

import { contract } from '../ir/build.js';
import { group, type Index, indicesFor, plain, volume } from '../ir/index-map.js';
import type { Node, Operand } from '../ir/node.js';
import { lift, type Result, type Value } from '../runtime/trace/lift.js';
import type { Contracted, Promoted } from '../runtime/trace/result-types.js';
import {
  type Axes,
  axesOf,
  axisOf,
  checkOperands,
  checkRank,
  checkSameSize,
  isList,
  keyFor,
  refuse,
} from './arguments.js';
import { broadcastShape, stretchedAxes } from './broadcast.js';

const reading = (node: Node, indices: readonly Index[]): Operand => ({ node, axes: indices.map(plain) });

/** A contraction in which each axis of the result is a group of indices. */
function grouped(operands: readonly Operand[], groups: readonly (readonly Index[])[]): Node {
  return contract(operands, groups.map(group), groups.map(volume));
}

/**
 * The matrix product over the last two axes, broadcasting the others.
 *
 * @param a `[..., m, k]`. A vector is taken as a row.
 * @param b `[..., k, n]`. A vector is taken as a column.
 * @example
 * matmul(tensor([[1, 2], [3, 4]]), tensor([1, 10])); // => [21, 43]
 */
export function matmul<A extends Value, B extends Value>(a: A, b: B): Result<A | B, Promoted<[A, B]>> {
  return lift('matmul', [a, b], (left, right) => {
    checkRank('matmul', 'operand 0', left, 1, Infinity);
    checkRank('matmul', 'operand 1', right, 1, Infinity);
    const inner = Math.max(right.shape.length - 2, 0);
    checkSameSize('matmul', ['operand 0', left, left.shape.length - 1], ['operand 1', right, inner]);
    const batch = broadcastShape('matmul', [left, right], 2).map((size, axis) => ({ name: `b${axis}`, size }));
    const rows = indicesFor(left.shape.slice(-2, -1), ['i']);
    const columns = indicesFor(right.shape.slice(inner + 1), ['j']);
    const summed = { name: 'k', size: right.shape[inner] };
    const batched = (node: Node, own: Index[]): Operand => ({
      node,
      axes: [...stretchedAxes(node.shape.slice(0, -2), batch), ...own.map(plain)],
    });
    const operands = [batched(left, [...rows, summed]), batched(right, [summed, ...columns])];
    return contract(operands, [...batch, ...rows, ...columns].map(plain));
  });
}

function pairedAxes(a: Node, b: Node, axes: unknown): number[][] {
  if (isList(axes) && axes.length === 2) {
    const pairs = [a, b].map((node, side) => axesOf('tensordot', axes[side] ?? null, node.shape));
    return pairs[0].length === pairs[1].length ? pairs : refuse('tensordot', 'axes', 'two lists of one length', axes);
  }
  const count = axes as number;
  const most = Math.min(a.shape.length, b.shape.length);
  if (!Number.isInteger(count) || count < 0 || count > most) {
    refuse('tensordot', 'axes', `a count from 0 to ${most}, or a pair of lists of axes`, axes);
  }
  return [a.shape.length - count, 0].map((first) => Array.from({ length: count }, (_, at) => first + at));
}

/**
 * Sums the products of two tensors over pairs of their axes, as NumPy's `tensordot` does.
 *
 * @param a Its other axes come first in the result.
 * @param b Its other axes come last.
 * @param axes How many of the last axes of `a` go with the first of `b`, 2 by default; or `[axesOfA, axesOfB]`.
 * @example
 * tensordot(ones([2, 3, 4]), ones([3, 5]), [1, 0]).shape; // => [2, 4, 5]
 */
export function tensordot<A extends Value, B extends Value>(
  a: A,
  b: B,
  axes: number | readonly [Axes, Axes] = 2,
): Result<A | B, Promoted<[A, B]>> {
  return lift(keyFor('tensordot', {}, [], axes), [a, b], (left, right) => {
    const [ofLeft, ofRight] = pairedAxes(left, right, axes);
    const first = indicesFor(left.shape);
    const second = indicesFor(right.shape, [...'abcdefgh']);
    for (const [at, axis] of ofLeft.entries()) {
      checkSameSize('tensordot', ['operand 0', left, axis], ['operand 1', right, ofRight[at]]);
      second[ofRight[at]] = first[axis];
    }
    const free = [...first, ...second].filter((index) => first.includes(index) !== second.includes(index));
    return contract([reading(left, first), reading(right, second)], free.map(plain));
  });
}

/**
 * Multiplies one axis of a tensor by a matrix.
 *
 * @param x The tensor.
 * @param matrix `[new size, old size]`.
 * @param axis The axis of `x`, which stays where it is.
 * @example
 * modeProduct(ones([2, 3, 4]), ones([10, 3]), 1).shape; // => [2, 10, 4]
 */
export function modeProduct<T extends Value, M extends Value>(
  x: T,
  matrix: M,
  axis: number,
): Result<T | M, Promoted<[T, M]>> {
  return lift(keyFor('modeProduct', {}, [], axis), [x, matrix], (node, factor) => {
    const mode = axisOf('modeProduct', axis, node.shape);
    checkRank('modeProduct', 'the matrix', factor, 2);
    checkSameSize('modeProduct', ['x', node, mode], ['the matrix', factor, 1]);
    const indices = indicesFor(node.shape);
    const row = { name: 'o', size: factor.shape[0] };
    return contract(
      [reading(node, indices), reading(factor, [row, indices[mode]])],
      indices.with(mode, row).map(plain),
    );
  });
}

/** For each factor, fresh indices whose names end in its number. */
function indicesOfEach(factors: readonly Node[]): Index[][] {
  return factors.map((node, at) => indicesFor(node.shape).map(({ name, size }) => ({ name: `${name}${at}`, size })));
}

/**
 * The product of every combination of elements. Its shape is the factors' shapes, one after another.
 *
 * @param factors Tensors of any shapes.
 * @example
 * outer(tensor([1, 2]), tensor([10, 20])); // => [[10, 20], [20, 40]]
 */
export function outer<T extends Value[]>(...factors: T): Result<T[number], Contracted<T>> {
  checkOperands('outer', factors);
  return lift<T[number], Contracted<T>>('outer', factors, (...nodes) => {
    const indices = indicesOfEach(nodes);
    return contract(
      nodes.map((node, at) => reading(node, indices[at])),
      indices.flat().map(plain),
    );
  });
}

/**
 * The Kronecker product: a copy of the later factors for each element of the first, times that element.
 *
 * @param factors Tensors of any rank. One of lower rank gets leading axes of size 1.
 * @example
 * kron(tensor([1, 10]), tensor([1, 2, 3])); // => [1, 2, 3, 10, 20, 30]
 */
export function kron<T extends Value[]>(...factors: T): Result<T[number], Contracted<T>> {
  checkOperands('kron', factors);
  return lift<T[number], Contracted<T>>('kron', factors, (...nodes) => {
    const indices = indicesOfEach(nodes);
    const rank = Math.max(...indices.map((own) => own.length));
    const groups = Array.from({ length: rank }, (_, axis) => indices.flatMap((own) => own.at(axis - rank) ?? []));
    return grouped(
      nodes.map((node, at) => reading(node, indices[at])),
      groups,
    );
  });
}

/**
 * The Kronecker product of matching columns: matrices `[m, r]` and `[n, r]` give `[m * n, r]`.
 *
 * @param matrices Each with the same number of columns.
 * @example
 * khatriRao(tensor([[1, 2], [3, 4]]), tensor([[1, 10]])); // => [[1, 20], [3, 40]]
 */
export function khatriRao<T extends Value[]>(...matrices: T): Result<T[number], Contracted<T>> {
  checkOperands('khatriRao', matrices);
  return lift<T[number], Contracted<T>>('khatriRao', matrices, (...nodes) => {
    for (const [at, node] of nodes.entries()) {
      checkRank('khatriRao', `operand ${at}`, node, 2);
      checkSameSize('khatriRao', ['operand 0', nodes[0], 1], [`operand ${at}`, node, 1]);
    }
    const rows = indicesOfEach(nodes).map(([row]) => row);
    const column = { name: 'r', size: nodes[0].shape[1] };
    return grouped(
      nodes.map((node, at) => reading(node, [rows[at], column])),
      [rows, [column]],
    );
  });
}

/** Links each core's last axis to the next one's first, and the last core to the first. `modes` are the axes between. */
function linked(op: string, cores: readonly Node[], rank: number): { operands: Operand[]; modes: Index[][] } {
  const next = (at: number): number => (at + 1) % cores.length;
  for (const [at, core] of cores.entries()) checkRank(op, `core ${at}`, core, rank);
  for (const [at, core] of cores.entries()) {
    checkSameSize(op, [`core ${at}`, core, rank - 1], [`core ${next(at)}`, cores[next(at)], 0]);
  }
  const bonds = cores.map((core, at) => ({ name: `r${at}`, size: core.shape[0] }));
  const modes = indicesOfEach(cores).map((own) => own.slice(1, -1));
  return { operands: cores.map((core, at) => reading(core, [bonds[at], ...modes[at], bonds[next(at)]])), modes };
}

/**
 * The whole tensor `[n1, n2, ...]` that the cores of a tensor train stand for.
 *
 * @param cores Each `[r, n, r']`. End ranks above 1 close the train into a ring.
 * @example
 * ttChain([ones([1, 4, 2]), ones([2, 5, 3]), ones([3, 6, 1])]).shape; // => [4, 5, 6]
 */
export function ttChain<const T extends readonly Value[]>(cores: T): Result<T[number], Contracted<T>> {
  checkOperands('ttChain', cores);
  return lift<T[number], Contracted<T>>('ttChain', cores, (...nodes) => {
    const { operands, modes } = linked('ttChain', nodes, 3);
    return grouped(operands, modes);
  });
}

/**
 * The whole matrix `[in1 * in2 * ..., out1 * out2 * ...]` that the cores of a TT-matrix stand for.
 *
 * @param cores Each `[r, in, out, r']`. End ranks above 1 close the train into a ring.
 * @example
 * ttMatrixChain([ones([1, 4, 2, 3]), ones([3, 5, 6, 1])]).shape; // => [20, 12]
 */
export function ttMatrixChain<const T extends readonly Value[]>(cores: T): Result<T[number], Contracted<T>> {
  checkOperands('ttMatrixChain', cores);
  return lift<T[number], Contracted<T>>('ttMatrixChain', cores, (...nodes) => {
    const { operands, modes } = linked('ttMatrixChain', nodes, 4);
    return grouped(operands, [modes.map(([row]) => row), modes.map(([, column]) => column)]);
  });
}
