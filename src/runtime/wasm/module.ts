/** Hands a module's bytes to the engine, and explains a refusal. */
import { SHARED, UNSHARED } from '../../codegen/wasm/manifest.js';
import { EinloomError } from '../../ir/errors.js';

export const WITHOUT_WASM = "use WebGPU (backend: 'webgpu', or --target wgsl), which needs no WebAssembly";

type Bytes = Uint8Array<ArrayBuffer>;

function refusal(bytes: Bytes, cause: unknown): unknown {
  if (cause instanceof RangeError) return cause;
  // Validation is always allowed, so valid bytes that do not compile have been forbidden.
  if (!WebAssembly.validate(bytes)) {
    const problem = 'The WebAssembly module is damaged, or uses SIMD instructions that this engine lacks.';
    return new EinloomError('unsupported', problem, { cause });
  }
  const remedy = `Add 'wasm-unsafe-eval' to script-src in the Content-Security-Policy, or ${WITHOUT_WASM}`;
  return new EinloomError('unsupported', `Compiling WebAssembly is forbidden here. ${remedy}.`, { cause });
}

export function compileNow(bytes: Bytes): WebAssembly.Module {
  try {
    return new WebAssembly.Module(bytes);
  } catch (cause) {
    throw refusal(bytes, cause);
  }
}

/** The same module, importing a shared memory. Its limits are the first thing after the import's name and kind. */
export function withSharedMemory(bytes: Bytes): Bytes {
  const mark = [...new TextEncoder().encode('memory'), 2, UNSHARED];
  const start = bytes.findIndex((_, at) => mark.every((byte, k) => bytes[at + k] === byte));
  return bytes.with(start + mark.length - 1, SHARED);
}
