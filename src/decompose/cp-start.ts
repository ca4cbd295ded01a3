/** Where a CP fit starts: each factor from the leading left singular vectors of the unfolding along its axis. */
import { elementCount, type Tensor } from '../base/tensor.js';
import { qr } from '../linalg/index.js';
import { einsum } from '../ops/einsum.js';
import { abs, add, div, maximum, mul, sub } from '../ops/elementwise.js';
import { concat } from '../ops/join.js';
import { gather, scatterAdd } from '../ops/lookup.js';
import { fused } from '../runtime/trace/lift.js';
import { conjugated, type Diagram, unfolded } from './diagram.js';
import type { RandomSource } from './iteration.js';
import { truncated } from './spectrum.js';

/** Gives factors to start from, for known values of norm 1. */
export type CpStart = (values: Tensor, rank: number, random: RandomSource) => Tensor[];

/** The norm of the noise that is added to each unit column, which breaks symmetries. */
const START_NOISE = 0.1;
const POWER_STEPS = 15;
/**
 * Values are cut off at this many times their root mean square, or a few large ones would have vectors to themselves.
 */
const MAX_VALUE = 2;
/** Keeps a basis as it is where no two entries share a fiber. */
const POWER_SHIFT = 1e-30;

/** Random columns follow where a basis has too few. */
function fromBasis(basis: Tensor, rank: number, random: RandomSource): Tensor {
  const [size, count] = basis.shape;
  const columns = count < rank ? concat([basis, random([size, rank - count], size ** -0.5)], { axis: 1 }) : basis;
  return add(columns, random([size, rank], START_NOISE * size ** -0.5));
}

export function denseStart(x: Tensor, diagram: Diagram, rank: number, random: RandomSource): Tensor[] {
  return diagram.output.map((rows) => fromBasis(truncated(unfolded(x, diagram, rows), rank).basis, rank, random));
}

/** Numbers the fibers along an axis. Entries share a fiber if they agree on all the other axes. */
function fibersAlong(axis: number, ids: readonly Tensor[], shape: readonly number[]): Tensor {
  const data = new Int32Array(ids[0].data.length);
  for (const [other, { data: coordinates }] of ids.entries()) {
    if (other === axis) continue;
    const numbers = new Map<number, number>();
    for (let entry = 0; entry < data.length; entry++) {
      const key = data[entry] * shape[other] + coordinates[entry];
      if (!numbers.has(key)) numbers.set(key, numbers.size);
      data[entry] = numbers.get(key) as number;
    }
  }
  return { data, shape: [data.length] };
}

/**
 * `(A A' - its diagonal) basis`, for the unfolding A that has these values and zeros elsewhere. With few entries the
 * diagonal is nearly all noise, and far larger than the rest (Montanari and Sun, 2018).
 */
function timesGram(basis: Tensor, values: Tensor, rows: Tensor, fibers: Tensor): Tensor {
  return fused('timesGram', [basis, values, rows, fibers], (vectors, entries, row, fiber) => {
    const own = einsum('e,er->er', conjugated(entries), gather(vectors, row));
    const others = sub(gather(scatterAdd(own, fiber, values.shape[0]), fiber), own);
    return [add(scatterAdd(einsum('e,er->er', entries, others), row, basis.shape[0]), mul(vectors, POWER_SHIFT))];
  })[0];
}

/** For a list of entries, by subspace iteration, at a cost that follows their number. */
export function listStart(ids: readonly Tensor[], shape: readonly number[]): CpStart {
  const fibers = shape.map((_, axis) => fibersAlong(axis, ids, shape));
  return (values, rank, random) => {
    const limit = MAX_VALUE / Math.sqrt(elementCount(values.shape));
    const clipped = div(values, maximum(abs(values), limit));
    return shape.map((size, axis) => {
      let basis = random([size, Math.min(rank, size)], 1);
      for (let step = 0; step < POWER_STEPS; step++) basis = qr(timesGram(basis, clipped, ids[axis], fibers[axis])).q;
      return fromBasis(basis, rank, random);
    });
  };
}
