/** The host inside a generated WASM module: the library's own, bundled. */
import type { Description } from '../../codegen/standalone/module.js';
import type { WasmManifest } from '../../codegen/wasm/manifest.js';
import { checkOptions } from '../../ir/options.js';
import { checkParams, checkScales, type Values } from '../checks.js';
import { HostKernel } from '../kernel.js';
import { WasmExecutable } from '../wasm/executable.js';
import { compileNow } from '../wasm/module.js';
import { readChecked, type Source } from './source.js';

export interface LoadOptions {
  readonly params?: Values;
  readonly state?: Values;
  readonly source?: Source;
}

type Start = (bytes: Uint8Array<ArrayBuffer>, manifest: WasmManifest) => WasmExecutable | Promise<WasmExecutable>;

const startAlone: Start = (bytes, manifest) => new WasmExecutable(compileNow(bytes), manifest);

export async function load(
  { signature, manifest, checksum }: Description<WasmManifest>,
  beside: () => Source,
  options: LoadOptions = {},
  start = startAlone,
): Promise<HostKernel> {
  checkOptions(options, ['params', 'state', 'source'], 'load');
  const params = checkParams(signature.param, options.params ?? {});
  checkScales(params, new Map());
  const bytes = await readChecked(options.source ?? beside(), checksum);
  return new HostKernel(signature, await start(bytes, manifest), params, options.state);
}
