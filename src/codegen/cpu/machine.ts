/** What the generator assumes of the machine that will run its code. Every choice follows from these numbers alone. */
export interface Machine {
  readonly name: string;
  /** The widths of its vectors in bytes, widest first. Each loop nest takes the one that suits it. */
  readonly vectorBytes: readonly number[];
  /** How many vector registers a tile may use. One that needs a register more runs at half the speed. */
  readonly registers: number;
  /** Whether it multiplies and adds in one instruction. */
  readonly hasFma: boolean;
  /** Whether its compiler may place all the loads of a term before the arithmetic, as V8 11 (Node 20) does. */
  readonly loadsFirst: boolean;
  /** How many neighboring vectors its compiler fuses into one register. */
  readonly pairing: 1 | 2;
  /** Whether it converts f16 in one instruction. */
  readonly hasHalves: boolean;
  /** Whether it reaches the caller's tensors where they lie. Otherwise a host copies them to and from its memory. */
  readonly worksInPlace: boolean;
}

/** Runs everywhere that WebAssembly SIMD does. V8 keeps one of x64's 16 registers. */
export const WASM_PORTABLE: Machine = {
  name: 'wasm',
  vectorBytes: [16],
  registers: 15,
  hasFma: false,
  loadsFirst: true,
  pairing: 1,
  hasHalves: false,
  worksInPlace: false,
};

/** An engine without relaxed SIMD rejects its modules. */
export const WASM_RELAXED: Machine = { ...WASM_PORTABLE, hasFma: true, loadsFirst: false };

/** V8 with `--experimental-wasm-revectorize`. */
export const WASM_WIDENED: Machine = { ...WASM_RELAXED, pairing: 2 };

/** V8 keeps four of ARM's 32 registers. */
export const onArm = (wasm: Machine): Machine => ({ ...wasm, registers: 28 });

const NATIVE = { loadsFirst: false, pairing: 1, worksInPlace: true } as const;

/** The machines that C is written for. */
export const NATIVE_MACHINES = {
  sse: { ...NATIVE, name: 'sse', vectorBytes: [16], registers: 16, hasFma: false, hasHalves: false },
  avx2: { ...NATIVE, name: 'avx2', vectorBytes: [32, 16], registers: 16, hasFma: true, hasHalves: true },
  avx512: { ...NATIVE, name: 'avx512', vectorBytes: [64, 32, 16], registers: 32, hasFma: true, hasHalves: true },
  neon: { ...NATIVE, name: 'neon', vectorBytes: [16], registers: 32, hasFma: true, hasHalves: true },
} as const satisfies Record<string, Machine>;

export type MachineName = keyof typeof NATIVE_MACHINES;

/** Whether a tile's sums and the values that it loads for one term can all stay in registers. */
export function fitsRegisters(machine: Machine, rows: number, vectors: number): boolean {
  const columns = Math.ceil(vectors / machine.pairing);
  // Otherwise the shorter side is held, and the longer passes through one register.
  const loaded = machine.loadsFirst ? rows + columns : Math.min(rows, columns) + 1;
  return rows * columns + loaded + Number(!machine.hasFma) <= machine.registers;
}
