/** Runs the slices of a contraction on this machine. The host only moves the data of each in and out. */

import type { Tensor } from '../../base/tensor.js';
import type { BackendOptions } from '../eager.js';
import { exponentOf, type ScaledTensor } from '../rescale.js';
import { applyWith, LOG_MATH } from '../trace/lift.js';
import { Collector, PartSum } from './collector.js';
import type { Contraction, ContractionStage } from './contraction.js';
import { readBlock, type SliceRange } from './slicing.js';

/** A contraction with its operands, which must not change while it is in use. Making one does the invariant work. */
export class SliceRunner {
  /** The results of the invariant work, by their numbers as tensors of the order. */
  private readonly invariant = new Map<number, Tensor>();
  private readonly invariantExponent: number = 0;

  constructor(
    private readonly contraction: Contraction,
    private readonly operands: readonly Tensor[],
    private readonly on?: BackendOptions,
  ) {
    const { once } = contraction;
    if (!once) return;
    const { results, exponent } = this.runStage(once, 0);
    for (const [at, tensor] of once.results.entries()) this.invariant.set(tensor, results[at]);
    this.invariantExponent = exponent;
  }

  /** The part of one slice, in the contraction's type. */
  runSlice(slice: number): ScaledTensor {
    const { results, exponent } = this.runStage(this.contraction.perSlice, slice);
    return { ...results[0], exponent: this.invariantExponent + exponent };
  }

  /** The part of one batch, for `Collector.addBatch`. A sum of several slices is in f64, and must be kept so. */
  runBatch({ start, end }: SliceRange): ScaledTensor {
    const sum = new PartSum(this.contraction);
    for (let slice = start; slice < end; slice++) sum.add(this.runSlice(slice));
    return sum.value;
  }

  /** The whole result. */
  run(): ScaledTensor {
    const collector = new Collector(this.contraction);
    for (const batch of this.contraction.slicing.batchesFrom(0)) collector.addBatch(this.runBatch(batch));
    return collector.finish();
  }

  private runStage(stage: ContractionStage, slice: number): { results: Tensor[]; exponent: number } {
    const { source, slicing, isSliced } = this.contraction;
    const ranges = slicing.rangesOf(slice);
    const blockOf = (tensor: number): Tensor =>
      this.invariant.get(tensor) ?? readBlock(this.operands[tensor], source.node.operands[tensor].axes, ranges);
    const operands = isSliced ? stage.operands.map(blockOf) : this.operands;
    const results = applyWith(LOG_MATH, { ...stage.operation, on: this.on }, operands);
    const units = results.splice(stage.results.length);
    return { results, exponent: exponentOf(units) };
  }
}
