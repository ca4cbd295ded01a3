/** What the engine at hand can do. */
import { V128 } from '../../codegen/wasm/encoding.js';
import { type Engine, PORTABLE, RELAXED } from '../../codegen/wasm/engine.js';
import { FunctionBuilder } from '../../codegen/wasm/function.js';
import { ModuleBuilder } from '../../codegen/wasm/module.js';
import { Floats } from '../../codegen/wasm/simd.js';
import { EinloomError } from '../../ir/errors.js';

const WAY_OUT = "compile with backend 'webgpu' or 'reference', which need no WebAssembly";

function accepts({ hasFma }: Engine): boolean {
  const [module, fn] = [new ModuleBuilder(), new FunctionBuilder(0)];
  fn.let(V128, new Floats(fn, 'f32', hasFma).multiplyAdd(1, 1, 1));
  module.add(fn);
  return WebAssembly.validate(module.encode());
}

let detected: Engine | undefined;

export function hostEngine(): Engine {
  detected ??= typeof WebAssembly === 'undefined' ? undefined : [RELAXED, PORTABLE].find(accepts);
  if (detected) return detected;
  throw new EinloomError('unsupported', `This JavaScript engine has no WebAssembly SIMD. Update it, or ${WAY_OUT}.`);
}

export function compileModule(bytes: Uint8Array<ArrayBuffer>): WebAssembly.Module {
  try {
    return new WebAssembly.Module(bytes);
  } catch (cause) {
    // Validation is always allowed, so valid bytes that do not compile have been forbidden.
    if (cause instanceof RangeError || !WebAssembly.validate(bytes)) throw cause;
    const remedy = `Add 'wasm-unsafe-eval' to script-src in the Content-Security-Policy, or ${WAY_OUT}`;
    throw new EinloomError('unsupported', `Compiling WebAssembly is forbidden here. ${remedy}.`, { cause });
  }
}
