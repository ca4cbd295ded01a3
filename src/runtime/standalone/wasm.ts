/** The host inside a generated WASM module: the library's own, bundled. */
import type { Description } from '../../codegen/standalone/module.js';
import type { WasmManifest } from '../../codegen/wasm/manifest.js';
import { HostKernel } from '../kernel.js';
import { WasmExecutable } from '../wasm/executable.js';
import { compileAsync } from '../wasm/module.js';
import { type Beside, type LoadOptions, open } from './source.js';

export async function load(
  description: Description<WasmManifest>,
  beside: Beside,
  options: LoadOptions = {},
): Promise<HostKernel> {
  const { code, params, state } = await open(description, beside, options);
  const executable = await WasmExecutable.start(await compileAsync(code), description.manifest);
  return new HostKernel(description.signature, executable, params, state);
}
