/** From a program to the files of a stand-alone module: for the command, the bundler plugin and the playground. */

import { EinloomError } from '../../base/errors.js';
import { WASM_PORTABLE, WASM_RELAXED } from '../../codegen/cpu/machine.js';
import { type CpuPlan, planCpu } from '../../codegen/cpu/plan.js';
import { orderDependsOnSizes } from '../../codegen/order/cost.js';
import type { Planner } from '../../codegen/order/order.js';
import type { Flavour } from '../../codegen/standalone/declarations.js';
import type { StandaloneKernel } from '../../codegen/standalone/module.js';
import { writeWgsl } from '../../codegen/wgsl/generate.js';
import { DEFAULT_LIMITS } from '../../codegen/wgsl/manifest.js';
import { planWgsl, type WgslPlan } from '../../codegen/wgsl/plan.js';
import type { Tuning } from '../../codegen/wgsl/tiles.js';
import type { Program } from '../../ir/program.js';
import { signatureOf } from '../../ir/signature.js';
import type { Objective } from '../../plan/network.js';
import { findOrder } from '../../plan/search.js';
import { generate } from '../wasm/jit.js';

/** How a stand-alone module is generated. */
export interface ModuleOptions {
  /** The kind of kernel; `wasm` by default. */
  target?: 'wasm' | 'wgsl';
  /** What the order of contractions should minimize; `time` by default. */
  objective?: Objective;
  /** For `wasm`: the most threads to use; 1 by default. */
  threads?: number;
  /** For `wasm`: whether to use fused multiply-add, which is faster, but which Node 20 and Safari refuse. */
  relaxedSimd?: boolean;
  /** For `wgsl`: the tiles that `autotune` found. */
  tuning?: Tuning;
}

/** Refuses an option of another target. `spell` gives an option's name as the user writes it. */
export function checkTarget(
  { target = 'wasm', threads = 1, relaxedSimd, tuning }: Omit<ModuleOptions, 'target'> & { target?: string },
  spell: (option: string) => string,
): void {
  const forWasm = (relaxedSimd && 'relaxedSimd') || (threads > 1 && 'threads');
  const stray = (target !== 'wasm' && forWasm) || (target !== 'wgsl' && tuning && 'tuning');
  if (stray) throw new EinloomError('argument', `${spell(stray)} does not apply to ${spell('target')} ${target}.`);
}

/** The plan of a module, which assumes nothing of the machine that makes it. */
export function planModule(program: Program, options: ModuleOptions): CpuPlan | WgslPlan {
  const { target, objective, threads, relaxedSimd, tuning } = options;
  const planner: Planner = (network) => findOrder(network, { objective });
  return target === 'wgsl'
    ? planWgsl(program, { limits: DEFAULT_LIMITS, tuning }, planner)
    : planCpu(program, relaxedSimd ? WASM_RELAXED : WASM_PORTABLE, planner, threads);
}

/** All of a module but its name and weights. `hostOf` gives the built script of a flavor's host. */
export function buildModule(
  program: Program,
  options: ModuleOptions,
  hostOf: (flavour: Flavour) => string,
): Omit<StandaloneKernel, 'name'> {
  const plan = planModule(program, options);
  const signature = signatureOf(program);
  const order = orderDependsOnSizes(program) ? { isOrderFixed: true } : {};
  if ('launches' in plan) {
    const { code, manifest } = writeWgsl(plan);
    return {
      flavour: 'webgpu',
      host: hostOf('webgpu'),
      signature,
      manifest: { ...manifest, ...order },
      code: new TextEncoder().encode(code),
    };
  }
  const { bytes, manifest } = generate(plan);
  const flavour = plan.threads > 1 ? 'threads' : 'wasm';
  return { flavour, host: hostOf(flavour), signature, manifest: { ...manifest, ...order }, code: bytes };
}
