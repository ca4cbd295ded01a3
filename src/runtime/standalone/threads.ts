/** The host inside a module that was generated for threads. */
import type { Description } from '../../codegen/standalone/module.js';
import type { WasmManifest } from '../../codegen/wasm/manifest.js';
import { checkCount } from '../../ir/options.js';
import type { HostKernel } from '../kernel.js';
import { startThreaded } from '../wasm/team.js';
import type { Source } from './source.js';
import { type LoadOptions, load as loadWasm } from './wasm.js';

export async function load(
  description: Description<WasmManifest>,
  beside: () => Source,
  { threads = description.manifest.threads, ...options }: LoadOptions & { threads?: number } = {},
): Promise<HostKernel> {
  checkCount(threads, 1, 'threads', description.manifest.threads);
  return loadWasm(description, beside, options, (bytes, manifest) => startThreaded(bytes, manifest, threads));
}
