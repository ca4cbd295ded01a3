/** What the generator assumes of the engine that will run its code. Tiles follow from these numbers alone. */
export interface Engine {
  /** Whether to use `relaxed_madd`. A module that does is rejected by engines without relaxed SIMD. */
  readonly hasFma: boolean;
  /** Whether the engine may place all the loads of a term before its arithmetic, as V8 11 (Node 20) does. */
  readonly loadsFirst: boolean;
  /** How many neighbouring vectors the engine fuses into one register. */
  readonly pairing: 1 | 2;
}

/** Runs everywhere that SIMD does. */
export const PORTABLE: Engine = { hasFma: false, loadsFirst: true, pairing: 1 };

export const RELAXED: Engine = { hasFma: true, loadsFirst: false, pairing: 1 };

/** V8 with `--experimental-wasm-revectorize`. */
export const WIDENED: Engine = { ...RELAXED, pairing: 2 };

/** On x64, less the one that V8 keeps. A tile that needs one more runs at half the speed. */
const REGISTERS = 15;

/** Whether a tile's sums and the values that it loads for one term can all stay in registers. */
export function fitsRegisters({ hasFma, loadsFirst, pairing }: Engine, rows: number, vectors: number): boolean {
  const columns = Math.ceil(vectors / pairing);
  // Otherwise the shorter side is held, and the longer passes through one register.
  const loaded = loadsFirst ? rows + columns : Math.min(rows, columns) + 1;
  return rows * columns + loaded + Number(!hasFma) <= REGISTERS;
}
