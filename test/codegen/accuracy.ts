/** Runs one primitive as a WebAssembly module or as C, and measures its distance from the scalar oracle. */

import { ARRAYS, type FloatType } from '../../src/base/dtype.js';
import { int } from '../../src/codegen/cpu/code.js';
import { applyOp } from '../../src/codegen/cpu/emit/elementwise.js';
import { Floats } from '../../src/codegen/cpu/floats.js';
import { FunctionBuilder } from '../../src/codegen/cpu/function.js';
import { FORMAT } from '../../src/codegen/cpu/math/common.js';
import { MATH } from '../../src/codegen/cpu/math/library.js';
import { ModulePrinter } from '../../src/codegen/wasm/module.js';
import { input, map } from '../../src/ir/build.js';
import { ARITY, type MapOp } from '../../src/ir/elementwise.js';
import type { Program } from '../../src/ir/program.js';
import { openSize } from '../../src/ir/size.js';
import type { Kernel } from '../../src/runtime/kernel.js';
import { CASTS, FUNCTIONS } from '../../src/runtime/reference/scalar.js';

export interface Variant {
  readonly dtype: FloatType;
  readonly hasFma?: boolean;
  /** Gives a kernel of `everyPrimitive`, to use in place of WebAssembly. */
  kernel?(): Kernel;
}

/** The arguments of one evaluation. */
export type Row = readonly number[];

/** Exports `run(bytes)`. The arguments lie one after another, `bytes` each, and the result replaces the first. */
function encodeKernel(op: MapOp, { dtype, hasFma }: Variant): Uint8Array<ArrayBuffer> {
  const fn = new FunctionBuilder('run');
  const f = new Floats(fn, dtype, hasFma ?? false);
  const bytes = fn.param('int', 'bytes');
  const at = fn.let(int.of(0));
  const place = (column: number) => ({
    type: dtype,
    base: int.add(at, int.mul(bytes, int.of(column))),
    offset: 0,
    count: f.lanes,
  });
  fn.while(int.less(at, bytes), () => {
    const args = Array.from({ length: ARITY[op] }, (_, column) => f.let({ op: 'load', ...place(column) }));
    fn.emit({ kind: 'store', access: { op: 'store', ...place(0), value: applyOp(f, op, args, MATH) } });
    fn.set(at, int.add(at, int.of(16)));
  });
  const module = new ModulePrinter(0);
  module.export('run', fn, false);
  return module.encode();
}

export const isSupported = (variant: Variant): boolean => WebAssembly.validate(encodeKernel('exp', variant));

/** Each primitive has inputs of its own open size, so that one compilation serves all, and a run can leave the others empty. */
export function everyPrimitive(dtype: FloatType): Program {
  const ends = (Object.keys(ARITY) as MapOp[]).map((op) => {
    const shape = [openSize({ name: op, hint: 1024 })];
    const args = Array.from({ length: ARITY[op] }, (_, column) => input(`${op} ${column}`, shape, dtype));
    return { args, output: { name: op, node: op === 'cast' ? args[0] : map(op, ...args) } };
  });
  return { inputs: ends.flatMap(({ args }) => args), outputs: ends.map(({ output }) => output), updates: [] };
}

function evaluateBy(kernel: Kernel, op: MapOp, dtype: FloatType, rows: readonly Row[]): number[] {
  const inputs = Object.entries(ARITY).flatMap(([name, arity]) =>
    Array.from({ length: arity }, (_, column) => {
      const data = ARRAYS[dtype].from(name === op ? rows.map((row) => row[column]) : []);
      return [`${name} ${column}`, { data, shape: [data.length] }];
    }),
  );
  return Array.from(kernel.runSync(Object.fromEntries(inputs))[op].data);
}

export function evaluate(op: MapOp, variant: Variant, rows: readonly Row[]): number[] {
  if (variant.kernel) return evaluateBy(variant.kernel(), op, variant.dtype, rows);
  const length = Math.ceil(rows.length / 4) * 4;
  const pages = Math.ceil((length * 8 * ARITY[op]) / 65536);
  const memory = new WebAssembly.Memory({ initial: pages, maximum: pages });
  const data = variant.dtype === 'f32' ? new Float32Array(memory.buffer) : new Float64Array(memory.buffer);
  for (let column = 0; column < ARITY[op]; column++) {
    for (let at = 0; at < rows.length; at++) data[column * length + at] = rows[at][column];
  }
  const { exports } = new WebAssembly.Instance(new WebAssembly.Module(encodeKernel(op, variant)), { env: { memory } });
  (exports.run as (bytes: number) => void)(length * data.BYTES_PER_ELEMENT);
  return Array.from(data.subarray(0, rows.length));
}

/** The oracle's answer in f64, with the exceptions that docs/accuracy.md lists. */
function expected(op: MapOp, dtype: FloatType, row: Row): number {
  const [a, b, c] = row.map((x) => CASTS[dtype](x, 0, 0));
  if (op === 'cast') return a;
  if ((op === 'sin' || op === 'cos') && dtype === 'f64' && Math.abs(a) > 2 ** 100) return Number.NaN;
  if (a === 0 && (op === 'relu' || (b === 0 && (op === 'maximum' || op === 'minimum')))) return a;
  return FUNCTIONS[op](a, b, c);
}

/** The error in units in the last place. A wrong NaN, infinity or sign of zero is infinitely wrong. */
function ulps(actual: number, exact: number, dtype: FloatType): number {
  const rounded = CASTS[dtype](exact, 0, 0);
  if (!Number.isFinite(rounded) || !Number.isFinite(actual) || (actual === 0 && rounded === 0)) {
    return Object.is(actual, rounded) ? 0 : Infinity;
  }
  const { fractionBits, bias } = FORMAT[dtype];
  let exponent = Math.floor(Math.log2(Math.abs(exact)));
  if (2 ** exponent > Math.abs(exact)) exponent--;
  return (Math.abs(actual - exact) / 2 ** Math.max(exponent, 1 - bias)) * 2 ** fractionBits;
}

export function worstError(op: MapOp, variant: Variant, rows: readonly Row[]): { ulps: number; row: Row } {
  let worst = { ulps: 0, row: rows[0] };
  evaluate(op, variant, rows).forEach((actual, at) => {
    const error = ulps(actual, expected(op, variant.dtype, rows[at]), variant.dtype);
    if (error > worst.ulps) worst = { ulps: error, row: rows[at] };
  });
  return worst;
}
