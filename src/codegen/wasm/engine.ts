/** What the generator assumes of the engine that will run its code. Tiles follow from these numbers alone. */
export interface Engine {
  /** Whether to use `relaxed_madd`. A module that does is rejected by engines without relaxed SIMD. */
  readonly hasFma: boolean;
  /** Vector registers that a tile may keep live. One more than there are, and its speed halves. */
  readonly registers: number;
  /** How many terms of a sum each turn of the innermost loop adds. */
  readonly unroll: number;
}

/** Runs everywhere that SIMD does. A product needs a register of its own on its way into the sum. */
export const PORTABLE: Engine = { hasFma: false, registers: 13, unroll: 1 };

export const RELAXED: Engine = { hasFma: true, registers: 15, unroll: 1 };
