/** What a step costs. `time` is in cycles of a core with 128-bit SIMD; its constants are estimates. */
import type { Objective } from './network.js';

const LANES = 4;
const TILE_ROWS = 6;
const TILE_COLUMNS = 8;
/** Multiply-adds a cycle in a full register tile. */
const PEAK_RATE = 8;
/** The share of that rate which is lost as the tile shrinks to nothing. */
const SMALL_TILE_LOSS = 0.35;
/** Multiply-adds a cycle of a matrix-vector product, and the gain for each further vector that shares its loads. */
const STREAM_RATE = 3;
const STREAM_RATE_PER_VECTOR = 0.5;
/** Multiply-adds a cycle when only the batch can fill a vector: elementwise work and tiny matrices. */
const BATCH_RATE = 2;
/** Cycles to start and finish one element of the result, which is what makes short sums slow. */
const OUTPUT_CYCLES = 0.3;
/** Cycles to read or write an element of a tensor that fits in the L2 cache, and of one that does not. */
const CACHED_CYCLES = 0.1;
const UNCACHED_CYCLES = 0.25;
const CACHE_ELEMENTS = 250_000;
const STEP_CYCLES = 30;
/** Work on constants alone runs once, when they are bound. It is not free, so that it too gets a good order. */
const BIND_TIME_SHARE = 1e-4;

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

function laneFill(length: number): number {
  return length / (Math.ceil(length / LANES) * LANES);
}

function multiplyAddsPerCycle(rows: number, columns: number, depth: number): number {
  const narrow = Math.min(rows, columns);
  const wide = Math.max(rows, columns);
  if (narrow < LANES) {
    return Math.max(wide, depth) < LANES ? BATCH_RATE : STREAM_RATE + STREAM_RATE_PER_VECTOR * (narrow - 1);
  }
  const tileFill = (Math.min(narrow, TILE_ROWS) * Math.min(wide, TILE_COLUMNS)) / (TILE_ROWS * TILE_COLUMNS);
  return PEAK_RATE * Math.max(laneFill(rows), laneFill(columns)) * (1 - SMALL_TILE_LOSS * (1 - tileFill));
}

function traffic(elements: number): number {
  return elements * (elements <= CACHE_ELEMENTS ? CACHED_CYCLES : UNCACHED_CYCLES);
}

function share(constant: boolean): number {
  return constant ? BIND_TIME_SHARE : 1;
}

function cycles({ multiplyAdds, rows, columns, left, right, result, constant }: StepShape): number {
  if (multiplyAdds === Infinity) return Infinity;
  const arithmetic = multiplyAdds / multiplyAddsPerCycle(rows, columns, Math.round(multiplyAdds / result));
  const memory = traffic(left) + traffic(right) + traffic(result);
  return share(constant) * (STEP_CYCLES + arithmetic + OUTPUT_CYCLES * result + memory);
}

export const COST_MODELS: Readonly<Record<Objective, CostModel>> = {
  flops: {
    step: (shape) => shape.multiplyAdds,
    leastPerMultiplyAdd: () => 1,
    leastPerElement: () => 1,
    elementCharge: 0,
  },
  time: {
    step: cycles,
    leastPerMultiplyAdd: (constant) => share(constant) / PEAK_RATE,
    leastPerElement: (constant) => share(constant) * (1 / PEAK_RATE + CACHED_CYCLES),
    elementCharge: PEAK_RATE * (OUTPUT_CYCLES + 2 * UNCACHED_CYCLES),
  },
};
