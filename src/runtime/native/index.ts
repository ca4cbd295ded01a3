/**
 * The native back end. A program becomes C, the system's compiler makes a shared library of that, and a small addon,
 * compiled the same way, loads the library and calls it on the caller's own arrays. The rest of einloom reaches this
 * file only as `#native`, which package.json resolves to `absent.ts` outside Node.
 */

import { checkCount } from '../../base/options.js';
import { writeC } from '../../codegen/c/generate.js';
import { NATIVE_MACHINES } from '../../codegen/cpu/machine.js';
import { MATH } from '../../codegen/cpu/math/library.js';
import { planCpu } from '../../codegen/cpu/plan.js';
import { orderCostOf } from '../../codegen/order/cost.js';
import type { Planner } from '../../codegen/order/order.js';
import type { Program } from '../../ir/program.js';
import type { NativeBackend } from '../backend.js';
import { NO_DIMS } from '../checks.js';
import { MAX_THREADS } from '../wasm/pool.js';
import { type Addon, loadedAddon, startAddon } from './addon.js';
import { addonSource, kernelSource } from './addon-source.js';
import { compileC, compileCNow } from './compiler.js';
import { manifestOf, NativeExecutable, type NativeManifest } from './executable.js';
import { checkFitsMachine, memoryNeeds } from './memory.js';
import { outside, threadsInScope, within } from './scope.js';

function generate(addon: Addon, program: Program, planner: Planner, threads: number): [string, NativeManifest] {
  const plan = planCpu(program, NATIVE_MACHINES[addon.machine], planner, threads);
  // A program that could never fit may have sizes that C cannot write.
  checkFitsMachine(memoryNeeds(plan), new Map(plan.schedule.dims.map(({ name }) => [name, 0])));
  const functions = writeC(plan, MATH, false);
  return [kernelSource(functions), manifestOf(program, plan, functions)];
}

/** In multiply-adds or elements. WASM does this much in about a millisecond, and the compiler takes a hundred or more. */
const LEAST_WORK = 2 ** 22;

function addonNow(threads = 1): Addon {
  checkCount(threads, 1, 'threads', MAX_THREADS);
  return loadedAddon() ?? startAddon(compileCNow(addonSource()));
}

export const native: NativeBackend = {
  load: addonNow,

  async start(program, planner, threads) {
    const addon = loadedAddon() ?? startAddon(await compileC(addonSource()));
    const [source, manifest] = generate(addon, program, planner, threads);
    return new NativeExecutable(addon, await compileC(source), manifest);
  },

  startNow(program, planner, threads) {
    const addon = addonNow(threads);
    const [source, manifest] = generate(addon, program, planner, threads);
    return new NativeExecutable(addon, compileCNow(source), manifest);
  },

  repaysCompiling(program, planner) {
    const { work, largest } = orderCostOf(program, planner);
    return Math.max(work(NO_DIMS), largest(NO_DIMS)) >= LEAST_WORK;
  },

  within(threads, work) {
    addonNow(threads);
    return within(threads, work);
  },

  outside,
  threadsInScope,
};
