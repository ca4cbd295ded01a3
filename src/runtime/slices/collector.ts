/**
 * Puts the result together from *parts*: the results of slices, or of batches. The slices of a batch are added in
 * order, and then the batches of a block of the result, all in f64. So the bits do not depend on who computed which.
 */

import type { DType } from '../../base/dtype.js';
import { allocate, isComplexTensor, type TensorData, tensorOf } from '../../base/tensor.js';
import type { Semiring } from '../../ir/node.js';
import { SEMIRINGS } from '../../ir/semiring.js';
import { isZero, type ScaledTensor } from '../rescale.js';
import type { Contraction } from './contraction.js';
import { forEachRun } from './slicing.js';

function logAdd(a: number, b: number): number {
  const larger = Math.max(a, b);
  return Number.isFinite(larger) ? larger + Math.log1p(Math.exp(Math.min(a, b) - larger)) : larger;
}

const SUMS: Readonly<Record<Semiring, (a: number, b: number) => number>> = {
  'max-plus': Math.max,
  'min-plus': Math.min,
  'max-times': Math.max,
  log: logAdd,
};

/** A running sum of parts of one shape. It changes none of them. */
export class PartSum {
  private sum?: ScaledTensor;
  /** The sum's own array, from the second part on. */
  private totals?: Float64Array;

  private readonly semiring?: Semiring;

  constructor({ source }: Contraction) {
    this.semiring = source.job.semiring;
  }

  /** At least one part must have been added. */
  get value(): ScaledTensor {
    return this.sum as ScaledTensor;
  }

  add(part: ScaledTensor): void {
    const { sum } = this;
    if (!sum) {
      this.sum = part;
      return;
    }
    const exponent = sum.exponent === part.exponent ? sum.exponent : Math.max(magnitudeOf(sum), magnitudeOf(part));
    if (exponent === -Infinity) return;
    const sumFactor = factorBetween(sum.exponent, exponent);
    const partFactor = factorBetween(part.exponent, exponent);
    this.totals ??= new Float64Array(part.data.length);
    const { totals } = this;
    const plus = this.semiring && SUMS[this.semiring];
    if (plus) for (let at = 0; at < totals.length; at++) totals[at] = plus(sum.data[at], part.data[at]);
    else for (let at = 0; at < totals.length; at++) totals[at] = sumFactor * sum.data[at] + partFactor * part.data[at];
    this.sum = { ...tensorOf(isComplexTensor(part) ? 'c128' : 'f64', totals, part.shape), exponent };
  }
}

/** The exponent of zeros says nothing, and must not push the other parts out of range. */
const magnitudeOf = (part: ScaledTensor): number => (isZero(part) ? -Infinity : part.exponent);

/** What brings data from one exponent to a larger one. Only zeros ever go to a smaller one. */
const factorBetween = (from: number, to: number): number => 2 ** Math.min(0, from - to);

/** All that a collector holds between two batches. The arrays are its own, and change with the next part. */
export interface CollectorState {
  /** How many slices have been added. */
  readonly slices: number;
  /** Of the block of the result that is under way, if one is. */
  readonly sum?: ScaledTensor;
  /** The data of the result, once a block of it is finished, and the exponent of each such block. */
  readonly result?: TensorData;
  readonly exponents: readonly number[];
}

/** Takes the parts of all the batches in the order of their numbers, or else those of all the slices. */
export class Collector {
  private batches = 0;
  private slices = 0;
  private batchSum: PartSum;
  private blockSum: PartSum;
  private whole?: Omit<ScaledTensor, 'exponent'>;
  /** For each finished block of the result: the exponent of its data. */
  private readonly exponents: number[];

  /** With `from`, it goes on where another collector was. */
  constructor(
    private readonly contraction: Contraction,
    from?: CollectorState,
  ) {
    this.batchSum = new PartSum(contraction);
    this.blockSum = new PartSum(contraction);
    this.exponents = [...(from?.exponents ?? [])];
    if (!from) return;
    const { dtype, shape } = contraction.source.node;
    this.slices = from.slices;
    this.batches = contraction.slicing.batchOf(from.slices);
    if (from.sum) this.blockSum.add(from.sum);
    if (from.result) this.whole = tensorOf(dtype, from.result, [...(shape as number[])]);
  }

  get state(): CollectorState {
    return { slices: this.slices, sum: this.blockSum.value, result: this.whole?.data, exponents: this.exponents };
  }

  addSlice(part: ScaledTensor): void {
    this.batchSum.add(part);
    if (++this.slices < this.contraction.slicing.slicesOf(this.batches).end) return;
    this.addBatch(this.batchSum.value);
    this.batchSum = new PartSum(this.contraction);
  }

  addBatch(part: ScaledTensor): void {
    const { slicing, isSliced } = this.contraction;
    this.blockSum.add(part);
    const { end } = slicing.slicesOf(this.batches++);
    this.slices = end;
    if (!isSliced || end % slicing.slicesPerBlock > 0) return;
    const { value } = this.blockSum;
    this.updateBlock(this.exponents.length, (_, at) => value.data[at]);
    this.exponents.push(magnitudeOf(value));
    this.blockSum = new PartSum(this.contraction);
  }

  /** The result. Call it once, after the last part. */
  finish(): ScaledTensor {
    if (!this.whole) return this.blockSum.value;
    const largest = this.exponents.reduce((a, b) => Math.max(a, b));
    for (const [block, exponent] of this.exponents.entries()) {
      const factor = factorBetween(exponent, largest);
      if (exponent > -Infinity && exponent < largest) this.updateBlock(block, (value) => factor * value);
    }
    return { ...this.whole, exponent: largest > -Infinity ? largest : 0 };
  }

  /** Replaces each element of a block of the result. `update` is also given the element's position in the block. */
  private updateBlock(block: number, update: (value: number, at: number) => number): void {
    const { slicing } = this.contraction;
    const { node, job } = this.contraction.source;
    const shape = node.shape as number[];
    const dtype = node.dtype as DType;
    if (!this.whole) {
      this.whole = tensorOf(dtype, allocate(dtype, shape), [...shape]);
      if (job.semiring) this.whole.data.fill(SEMIRINGS[job.semiring].zero);
    }
    const { data } = this.whole;
    const ranges = slicing.rangesOf(block * slicing.slicesPerBlock);
    forEachRun(dtype, shape, node.result, ranges, (to, stride, from, step, length) => {
      for (let at = 0; at < length; at++) data[to + at * stride] = update(data[to + at * stride], from + at * step);
    });
  }
}
