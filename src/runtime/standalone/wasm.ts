/** The host inside a generated WASM module: the library's own, bundled. */
import type { Description } from '../../codegen/standalone/module.js';
import type { WasmManifest } from '../../codegen/wasm/manifest.js';
import { HostKernel } from '../kernel.js';
import { WasmExecutable } from '../wasm/executable.js';
import { compileNow } from '../wasm/module.js';
import { type Beside, type LoadOptions, open } from './source.js';

export async function load(
  description: Description<WasmManifest>,
  beside: Beside,
  options: LoadOptions = {},
): Promise<HostKernel> {
  const { bytes, params } = await open(description, beside, options);
  return new HostKernel(
    description.signature,
    new WasmExecutable(compileNow(bytes), description.manifest),
    params,
    options.state,
  );
}
