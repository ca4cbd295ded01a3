/** Writes a planned module and starts it. */

import { EinloomError } from '../../base/errors.js';
import type { MathLibrary } from '../../codegen/cpu/emit/elementwise.js';
import { MATH } from '../../codegen/cpu/math/library.js';
import type { CpuPlan } from '../../codegen/cpu/plan.js';
import { memoryNeeds, type WasmModule, writeWasm } from '../../codegen/wasm/generate.js';
import { checkFits, WasmExecutable } from './executable.js';
import { compileNow } from './module.js';
import { startThreaded, startThreadedNow } from './team.js';

/** Addresses past 4 GiB cannot be written, so a program that could never fit is refused first. */
function generateWith(math: MathLibrary, plan: CpuPlan): WasmModule {
  checkFits(memoryNeeds(plan), new Map(plan.schedule.dims.map((dim) => [dim.name, 0])));
  return writeWasm(plan, math);
}

/** The caller gives the math library, so that a bundle that needs none of it can leave it out. */
export function instantiateWith(math: MathLibrary, plan: CpuPlan): WasmExecutable {
  const { bytes, manifest } = generateWith(math, plan);
  return WasmExecutable.startNow(compileNow(bytes), manifest);
}

export const generate = (plan: CpuPlan): WasmModule => generateWith(MATH, plan);

/** With the plan's threads, and without blocking the caller while the engine compiles. */
export function instantiateAsync(plan: CpuPlan): Promise<WasmExecutable> {
  const { bytes, manifest } = generate(plan);
  return startThreaded(bytes, manifest, plan.threads);
}

/** With the plan's threads: at once, unless the module is larger than the engine will compile synchronously. */
export function instantiateSoon(plan: CpuPlan): WasmExecutable | Promise<WasmExecutable> {
  const { bytes, manifest } = generate(plan);
  try {
    return startThreadedNow(bytes, manifest, plan.threads);
  } catch (error) {
    if (!(error instanceof EinloomError && error.cause instanceof RangeError)) throw error;
    return startThreaded(bytes, manifest, plan.threads);
  }
}
