/**
 * Chooses the back end of the kernels that the library compiles for itself, at the moment that it needs them. One op
 * can be told its back end. Work that is made of many, such as a decomposition, runs inside `onBackend`.
 */
import { native } from '#native';
import { EinloomError } from '../base/errors.js';
import { checkChoice, checkCount } from '../base/options.js';
import type { MathLibrary } from '../codegen/cpu/emit/elementwise.js';
import { planCpu } from '../codegen/cpu/plan.js';
import type { Planner } from '../codegen/order/order.js';
import type { Program } from '../ir/program.js';
import type { CpuExecutable } from './backend.js';
import { hostMachine } from './wasm/features.js';
import { instantiateWith } from './wasm/jit.js';

/** Where a function that computes on the CPU does so. */
export interface BackendOptions {
  /** `wasm` by default. `native` needs Node and a C compiler. */
  backend?: 'wasm' | 'native';
  /** For `native`: the most threads to use; 1 by default. */
  threads?: number;
}

export const BACKEND_OPTIONS = ['backend', 'threads'];

export function checkBackendOptions({ backend, threads }: BackendOptions): void {
  checkChoice(backend, ['wasm', 'native'], 'backend');
  checkCount(threads, 1, 'threads');
  if (backend !== 'native' && threads !== undefined && threads > 1)
    throw new EinloomError('argument', "Here only the 'native' back end can use more than one thread.");
}

/** For options that have not been checked yet. */
export function namesBackend(options: BackendOptions | undefined): boolean {
  return options?.backend !== undefined || options?.threads !== undefined;
}

/**
 * Calls `work` with the options but for `backend` and `threads`, which instead apply to all the kernels that it needs,
 * also after an await. A function takes both options by starting with
 *
 *     if (namesBackend(options)) return onBackend(options, (rest) => itself(tensor, rest));
 */
export function onBackend<Options extends BackendOptions, T>(options: Options, work: (rest: Options) => T): T {
  checkBackendOptions(options);
  const { backend, threads = 1, ...others } = options;
  const rest = others as Options & { onProgress?: unknown };
  if (backend !== 'native') return native.outside(() => work(rest));
  const { onProgress } = rest;
  // What the user computes in a callback is no part of the work.
  if (typeof onProgress === 'function')
    rest.onProgress = (progress: unknown) => native.outside(() => onProgress(progress));
  return native.within(threads, () => work(rest));
}

/** Tells apart the kernels that `startNow` would make of one program. */
export function backendKey(own?: BackendOptions): string {
  if (own?.backend) return own.backend === 'native' ? `native ${own.threads ?? 1}` : '';
  const threads = native.threadsInScope();
  return threads === undefined ? '' : `within native ${threads}`;
}

/** Inside `onBackend`, a small program stays on WASM, which compiles it in a fraction of the time. */
export function startNow(math: MathLibrary, program: Program, planner: Planner, own?: BackendOptions): CpuExecutable {
  if (own?.backend === 'native') return native.startNow(program, planner, own.threads ?? 1);
  const threads = own?.backend ? undefined : native.threadsInScope();
  if (threads !== undefined && native.repaysCompiling(program, planner))
    return native.startNow(program, planner, threads);
  return instantiateWith(math, planCpu(program, hostMachine(), planner));
}
