/**
 * What one step costs, by each objective. `flops` counts its multiply-adds. `time` estimates cycles on a core with
 * 128-bit SIMD: the multiply-adds at the rate that the step's shape allows, the memory traffic, and a fixed overhead.
 */
import type { Objective } from './network.js';

const LANES = 4;
const TILE_ROWS = 6;
const TILE_COLUMNS = 8;
/** Multiply-adds a cycle in a full register tile. */
const PEAK_RATE = 8;
const CACHE_ELEMENTS = 1_000_000;

/** Fitted to timed kernels by `bench/fit-cost-model.js`. */
export const FITTED = {
  /** The share of the peak rate that is lost as the tile shrinks to nothing. */
  smallTileLoss: 0.14,
  /** Multiply-adds a cycle of a matrix-vector product. */
  streamRate: 7,
  /** Multiply-adds a cycle when only the batch can fill a vector: elementwise work and tiny matrices. */
  batchRate: 4.3,
  /** Cycles to start and finish one element of the result, which is what makes short sums slow. */
  outputCycles: 0.011,
  /** Cycles to read or write an element of a tensor that fits in the caches, and what one that does not adds. */
  cachedCycles: 0.078,
  uncachedCycles: 0.12,
  stepCycles: 59,
};

/** Work on constants alone runs once, when they are bound. It is not free, so that it too gets a good order. */
export const BIND_TIME_SHARE = 1e-4;

/** Sizes are capped at this in scores and shares, where infinities would give NaN. */
export const HUGE = 1e300;

/** A step as a batch of matrix products. A one-operand step is a product with a scalar. */
export interface StepShape {
  readonly multiplyAdds: number;
  readonly rows: number;
  readonly columns: number;
  /** The elements of the two operands and of the result. */
  readonly left: number;
  readonly right: number;
  readonly result: number;
  readonly constant: boolean;
}

export interface CostModel {
  step(shape: StepShape): number;
  /** A lower bound on the cost of a step, for each of its multiply-adds. */
  leastPerMultiplyAdd(constant: boolean): number;
  /** A lower bound on the cost of a step that reads or writes a tensor, for each of the tensor's elements. */
  leastPerElement(constant: boolean): number;
  /** For a quick estimate: how many multiply-adds it is worth to write an element and read it again. */
  readonly elementCharge: number;
}

/** The share of the vector lanes that are in use along a loop of this length. */
function laneFill(length: number): number {
  return length / (Math.ceil(length / LANES) * LANES);
}

function multiplyAddsPerCycle(rows: number, columns: number, depth: number, fit: typeof FITTED): number {
  const narrow = Math.min(rows, columns);
  const wide = Math.max(rows, columns);
  if (narrow < LANES) {
    return Math.min(PEAK_RATE, Math.max(wide, depth) < LANES ? fit.batchRate : fit.streamRate);
  }
  const tileFill = (Math.min(narrow, TILE_ROWS) * Math.min(wide, TILE_COLUMNS)) / (TILE_ROWS * TILE_COLUMNS);
  return PEAK_RATE * Math.max(laneFill(rows), laneFill(columns)) * (1 - fit.smallTileLoss * (1 - tileFill));
}

function traffic(elements: number, fit: typeof FITTED): number {
  return elements * (fit.cachedCycles + (elements <= CACHE_ELEMENTS ? 0 : fit.uncachedCycles));
}

/** The estimated time of a step. */
export function cycles({ multiplyAdds, rows, columns, left, right, result }: StepShape, fit = FITTED): number {
  if (multiplyAdds === Infinity) return Infinity;
  const arithmetic = multiplyAdds / multiplyAddsPerCycle(rows, columns, Math.round(multiplyAdds / result), fit);
  const memory = traffic(left, fit) + traffic(right, fit) + traffic(result, fit);
  return fit.stepCycles + arithmetic + fit.outputCycles * result + memory;
}

/** With `runs`, that many runs share the work on constants. Without, only `time` gives it a discount. */
export function costModel(objective: Objective, runs?: number): CostModel {
  const constantShare = runs ? 1 / runs : objective === 'time' ? BIND_TIME_SHARE : 1;
  const share = (constant: boolean): number => (constant ? constantShare : 1);
  if (objective === 'flops') {
    return {
      step: (shape) => share(shape.constant) * shape.multiplyAdds,
      leastPerMultiplyAdd: share,
      leastPerElement: share,
      elementCharge: 0,
    };
  }
  return {
    step: (shape) => share(shape.constant) * cycles(shape),
    leastPerMultiplyAdd: (constant) => share(constant) / PEAK_RATE,
    leastPerElement: (constant) => share(constant) * (1 / PEAK_RATE + FITTED.cachedCycles),
    elementCharge: PEAK_RATE * (FITTED.outputCycles + 2 * (FITTED.cachedCycles + FITTED.uncachedCycles)),
  };
}
