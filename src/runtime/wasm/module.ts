/** Hands a module's bytes to the engine, and explains a refusal. */

import { EinloomError } from '../../base/errors.js';
import { SHARED, UNSHARED } from '../../codegen/wasm/manifest.js';

export const WITHOUT_WASM = "use WebGPU (backend: 'webgpu', or --target wgsl), which needs no WebAssembly";

export type Bytes = Uint8Array<ArrayBuffer>;

function refusal(bytes: Bytes, cause: unknown): unknown {
  // Validation is always allowed, so valid bytes that do not compile have been forbidden.
  if (!WebAssembly.validate(bytes)) {
    const problem = 'The WebAssembly module is damaged, or uses SIMD instructions that this engine lacks.';
    return new EinloomError('unsupported', problem, { cause });
  }
  const onPages = `Add 'wasm-unsafe-eval' to script-src in the Content-Security-Policy, or ${WITHOUT_WASM}`;
  const onWorkers =
    'On Cloudflare Workers, use a generated module, and give load the module of its .wasm file as `source`';
  return new EinloomError('unsupported', `Compiling WebAssembly is forbidden here. ${onPages}. ${onWorkers}.`, {
    cause,
  });
}

/** Browsers limit the size of what their main thread compiles or instantiates synchronously: old ones to 4 KB. */
export function synchronously<T>(work: () => T): T {
  try {
    return work();
  } catch (cause) {
    if (!(cause instanceof RangeError)) throw cause;
    const problem = `The engine refused to compile a kernel synchronously (${cause.message})`;
    throw new EinloomError('unsupported', `${problem}. Use \`await compile(...)\`, or run in a worker.`, { cause });
  }
}

/** A module that is compiled already comes back as it is. */
export async function compileAsync(code: Bytes | WebAssembly.Module): Promise<WebAssembly.Module> {
  if (!ArrayBuffer.isView(code)) return code;
  try {
    return await WebAssembly.compile(code as Bytes);
  } catch (cause) {
    throw refusal(code as Bytes, cause);
  }
}

export function compileNow(bytes: Bytes): WebAssembly.Module {
  try {
    return synchronously(() => new WebAssembly.Module(bytes));
  } catch (cause) {
    throw cause instanceof EinloomError ? cause : refusal(bytes, cause);
  }
}

/** The byte that says of an import that it is a memory. */
const MEMORY_IMPORT = 2;

/** The same module, importing a shared memory. Its limits are the first thing after the import's name and kind. */
export function withSharedMemory(bytes: Bytes): Bytes {
  const mark = [...new TextEncoder().encode('memory'), MEMORY_IMPORT, UNSHARED];
  const start = bytes.findIndex((_, at) => mark.every((byte, k) => bytes[at + k] === byte));
  return bytes.with(start + mark.length - 1, SHARED);
}
