/** What goes into the planner, a network, and what comes out, an order. Both are plain data. */

/**
 * A label that stands for an index expression over other labels, such as the `x + h` of a convolution. Its size is
 * that of the axis which it addresses, and is less than the product of the sizes of its parts.
 */
export interface Window {
  readonly label: number;
  /** Ordinary labels, never windows. */
  readonly parts: readonly number[];
}

/** A contraction as the planner sees it: labels are integers from 0, and none repeats within a tensor. */
export interface Network {
  readonly inputs: readonly (readonly number[])[];
  /** Each of these occurs in some input, itself or as a part of a window; or is a window whose parts do. */
  readonly output: readonly number[];
  /** By label. None is zero. */
  readonly sizes: readonly number[];
  readonly windows?: readonly Window[];
  /** By input: whether it is known before the run, so that work on such inputs alone is done only once. */
  readonly constant?: readonly boolean[];
  /** How many runs share the work on constants, where that is known: the slices of a contraction. */
  readonly runs?: number;
  /** Sets of inputs whose contraction has been computed already, and so costs nothing. */
  readonly computed?: readonly (readonly number[])[];
}

/**
 * One step of an order. Inputs are tensors 0 to n - 1, and step k makes tensor n + k. A step with one operand sums
 * the labels that only this input has; a network of one input has exactly one step.
 */
export interface ContractionStep {
  readonly operands: readonly [number] | readonly [number, number];
  /**
   * The labels of the result; the last step has the network's output. A window among them is still folded: it is
   * either carried over as an axis of an operand, or (being in the output) formed here from its parts. Any other
   * window of an operand is read through its index expression in this step.
   */
  readonly labels: readonly number[];
  readonly multiplyAdds: number;
}

export interface Order {
  readonly steps: readonly ContractionStep[];
  /** Whether the search proved that no order is better by its objective. */
  readonly optimal: boolean;
  /**
   * The effort that the search spent. Passed back with the same seed, it gives the same order, unless a time budget
   * ended before the first trees were built. Absent from an order that was not searched for.
   */
  readonly iterations?: number;
}

export function multiplyAddsOf({ steps }: Pick<Order, 'steps'>): number {
  return steps.reduce((total, step) => total + step.multiplyAdds, 0);
}

/** `flops` counts multiply-adds. `time` also charges for memory traffic and for shapes that fill a tile badly. */
export type Objective = 'flops' | 'time';

export interface SearchOptions {
  readonly objective?: Objective;
  /** Without a budget the search never looks at the clock, so that its result is the same on every machine. */
  readonly timeBudgetMs?: number;
  /** For the randomized search of large networks. The default is 0. */
  readonly seed?: number;
  /**
   * The most effort to spend, in annealing moves or other work that takes as long. With neither this nor a budget,
   * the effort is in proportion to the cost of the contraction, up to about a second.
   */
  readonly iterations?: number;
}
