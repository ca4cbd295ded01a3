/** The host inside a module that was generated for threads. */

import { checkCount } from '../../base/options.js';
import type { Description } from '../../codegen/standalone/module.js';
import type { WasmManifest } from '../../codegen/wasm/manifest.js';
import { HostKernel } from '../kernel.js';
import { startThreaded } from '../wasm/team.js';
import { type Beside, type LoadOptions, open } from './source.js';

export async function load(
  description: Description<WasmManifest>,
  beside: Beside,
  options: LoadOptions & { threads?: number } = {},
): Promise<HostKernel> {
  const { signature, manifest } = description;
  const threads = options?.threads ?? manifest.threads;
  checkCount(threads, 1, 'threads', manifest.threads);
  const { code, params, state } = await open(description, beside, options, ['threads']);
  return new HostKernel(signature, await startThreaded(code, manifest, threads), params, state);
}
