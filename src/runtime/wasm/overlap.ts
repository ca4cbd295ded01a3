/** Copies a step's inputs and outputs slab by slab while it runs: see `codegen/cpu/slabs.ts`. */
import type { TensorData } from '../../base/tensor.js';
import type { Data } from '../backend.js';
import { copyIn } from './copies.js';

/** Fewer elements than this are left to go with the next slab. */
const MIN_ELEMENTS = 1 << 14;

/** One tensor on its way, from `from` to `to`, which are equally long. */
export interface Transfer {
  readonly from: Data;
  readonly to: Data | TensorData;
  readonly slabLength: number;
}

export class Overlap {
  /** How many slabs have been copied each way. */
  private fed = 0;
  private drained = 0;
  private readonly tasksPerSlab: number;

  constructor(
    private readonly inputs: readonly Transfer[],
    private readonly outputs: readonly Transfer[],
    private readonly slabs: number,
    tasks: number,
  ) {
    this.tasksPerSlab = tasks / slabs;
  }

  /** Copies more of the inputs. Gives how many tasks now have theirs. */
  feed(): number {
    const end = Math.min(this.slabs, this.fed + this.slabsAtOnce(this.inputs));
    copySlabs(this.inputs, this.fed, end);
    this.fed = end;
    return end * this.tasksPerSlab;
  }

  /** Copies what the first `done` tasks have finished of the outputs, if that is enough to be worth it, or is all. */
  drain(done: number): void {
    const end = Math.floor(done / this.tasksPerSlab);
    if (end < Math.min(this.slabs, this.drained + this.slabsAtOnce(this.outputs))) return;
    copySlabs(this.outputs, this.drained, end);
    this.drained = end;
  }

  private slabsAtOnce(transfers: readonly Transfer[]): number {
    return Math.ceil(MIN_ELEMENTS / transfers.reduce((sum, { slabLength }) => sum + slabLength, 0));
  }
}

function copySlabs(transfers: readonly Transfer[], first: number, end: number): void {
  for (const { from, to, slabLength } of first < end ? transfers : [])
    copyIn(to, first * slabLength, from.subarray(first * slabLength, end * slabLength));
}
