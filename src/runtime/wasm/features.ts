/** What the engine at hand can do. */

import { EinloomError } from '../../base/errors.js';
import { V128 } from '../../codegen/wasm/encoding.js';
import { type Engine, PORTABLE, RELAXED, WIDENED } from '../../codegen/wasm/engine.js';
import { FunctionBuilder } from '../../codegen/wasm/function.js';
import { ModuleBuilder } from '../../codegen/wasm/module.js';
import { Floats } from '../../codegen/wasm/simd.js';
import { WITHOUT_WASM } from './module.js';

function accepts({ hasFma }: Engine): boolean {
  const [module, fn] = [new ModuleBuilder(), new FunctionBuilder(0)];
  fn.let(V128, new Floats(fn, 'f32', hasFma).multiplyAdd(1, 1, 1));
  module.add(fn);
  return WebAssembly.validate(module.encode());
}

/** No feature test shows this flag, but Node tells of it. The library never sets it. */
function isRevectorizing(): boolean {
  const { execArgv = [], arch = '' } = globalThis.process ?? {};
  return arch === 'x64' && execArgv.some((flag) => /^--(experimental[-_])?wasm[-_]revectorize$/.test(flag));
}

let detected: Engine | undefined;

export function hostEngine(): Engine {
  detected ??=
    typeof WebAssembly === 'undefined' ? undefined : [isRevectorizing() ? WIDENED : RELAXED, PORTABLE].find(accepts);
  if (detected) return detected;
  throw new EinloomError(
    'unsupported',
    `This JavaScript engine has no WebAssembly SIMD. Update it, or ${WITHOUT_WASM}.`,
  );
}
