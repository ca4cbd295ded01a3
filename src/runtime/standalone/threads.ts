/** The host inside a module that was generated for threads. */
import type { Description } from '../../codegen/standalone/module.js';
import type { WasmManifest } from '../../codegen/wasm/manifest.js';
import { checkCount } from '../../ir/options.js';
import { HostKernel } from '../kernel.js';
import { startThreaded } from '../wasm/team.js';
import { type Beside, type LoadOptions, open } from './source.js';

export async function load(
  description: Description<WasmManifest>,
  beside: Beside,
  options: LoadOptions & { threads?: number } = {},
): Promise<HostKernel> {
  const { signature, manifest } = description;
  const { bytes, params } = await open(description, beside, options, ['threads']);
  checkCount(options.threads, 1, 'threads', manifest.threads);
  return new HostKernel(
    signature,
    await startThreaded(bytes, manifest, options.threads ?? manifest.threads),
    params,
    options.state,
  );
}
