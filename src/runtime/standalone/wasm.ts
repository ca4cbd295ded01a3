/** The host inside a generated WASM module: the library's own, bundled. */
import type { Description } from '../../codegen/standalone/module.js';
import type { WasmManifest } from '../../codegen/wasm/manifest.js';
import { HostKernel } from '../kernel.js';
import { WasmExecutable } from '../wasm/executable.js';
import { compileNow } from '../wasm/module.js';
import { type LoadOptions, open, type Source } from './source.js';

export async function load(
  description: Description<WasmManifest>,
  beside: () => Source,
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
