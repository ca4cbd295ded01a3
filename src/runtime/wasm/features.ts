/** What the engine at hand can do. */

import { EinloomError } from '../../base/errors.js';
import { Floats } from '../../codegen/cpu/floats.js';
import { FunctionBuilder } from '../../codegen/cpu/function.js';
import { type Machine, onArm, WASM_PORTABLE, WASM_RELAXED, WASM_WIDENED } from '../../codegen/cpu/machine.js';
import { ModulePrinter } from '../../codegen/wasm/module.js';
import { WITHOUT_WASM } from './module.js';

function accepts({ hasFma }: Machine): boolean {
  const fn = new FunctionBuilder('probe');
  fn.let(new Floats(fn, 'f32', hasFma).multiplyAdd(1, 1, 1));
  const module = new ModulePrinter(0);
  module.export('probe', fn, false);
  return WebAssembly.validate(module.encode());
}

/** Browsers do not say, but the NaN that x86 makes has its sign set, and that of ARM has not. */
function isArm(): boolean {
  if (globalThis.process?.arch) return globalThis.process.arch === 'arm64';
  const probe = Float32Array.of(Number.POSITIVE_INFINITY);
  probe[0] -= probe[0];
  // Some engines give one NaN on every processor.
  return new Int32Array(probe.buffer)[0] > 0 && !/x86|x64|Win64/.test(globalThis.navigator?.userAgent ?? 'x86');
}

/** No feature test shows this flag, but Node tells of it. The library never sets it. */
function isRevectorizing(): boolean {
  const { execArgv = [], arch = '' } = globalThis.process ?? {};
  return arch === 'x64' && execArgv.some((flag) => /^--(experimental[-_])?wasm[-_]revectorize$/.test(flag));
}

let detected: Machine | undefined;

export function hostMachine(): Machine {
  if (!detected && typeof WebAssembly !== 'undefined') {
    const machine = [isRevectorizing() ? WASM_WIDENED : WASM_RELAXED, WASM_PORTABLE].find(accepts);
    detected = machine && isArm() ? onArm(machine) : machine;
  }
  if (detected) return detected;
  throw new EinloomError(
    'unsupported',
    `This JavaScript engine has no WebAssembly SIMD. Update it, or ${WITHOUT_WASM}.`,
  );
}
