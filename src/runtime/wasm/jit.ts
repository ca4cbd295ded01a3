/** Writes a planned module and starts it. */
import { memoryNeeds, type WasmModule, type WasmPlan, writeWasm } from '../../codegen/wasm/generate.js';
import { checkFits, WasmExecutable } from './executable.js';
import { compileNow } from './module.js';
import { startThreaded } from './team.js';

/** Addresses past 4 GiB cannot be written, so a program that could never fit is refused first. */
export function generate(plan: WasmPlan): WasmModule {
  checkFits(memoryNeeds(plan), new Map(plan.schedule.dims.map((dim) => [dim.name, 0])));
  return writeWasm(plan);
}

export function instantiate(plan: WasmPlan): WasmExecutable {
  const { bytes, manifest } = generate(plan);
  return new WasmExecutable(compileNow(bytes), manifest);
}

export function instantiateThreaded(plan: WasmPlan): Promise<WasmExecutable> {
  const { bytes, manifest } = generate(plan);
  return startThreaded(bytes, manifest, plan.threads);
}
