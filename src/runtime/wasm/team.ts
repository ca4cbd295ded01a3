/** Gives a module as many threads as it asks for and can have. */
import type { WasmManifest } from '../../codegen/wasm/manifest.js';
import { WasmExecutable } from './executable.js';
import { Governor } from './governor.js';
import { heapFor } from './heap.js';
import { compileNow, withSharedMemory } from './module.js';
import { Pool } from './pool.js';

let pool: Pool | undefined;

function obstacle(manifest: WasmManifest): string | undefined {
  if (!manifest.steps) return 'No part of this kernel gains from threads.';
  if (typeof SharedArrayBuffer !== 'undefined' && globalThis.crossOriginIsolated !== false) return undefined;
  const headers = 'Cross-Origin-Opener-Policy: same-origin and Cross-Origin-Embedder-Policy: require-corp';
  return `Threads need a cross-origin-isolated page. Serve it with ${headers}.`;
}

/** Without threads the results are the same, so their absence is a `reason` and not an error. */
export async function startThreaded(
  bytes: Uint8Array<ArrayBuffer>,
  manifest: WasmManifest,
  wanted: number,
): Promise<WasmExecutable> {
  let reason = wanted > 1 ? obstacle(manifest) : undefined;
  if (wanted > 1 && !reason) {
    const module = compileNow(withSharedMemory(bytes));
    try {
      if (!pool || pool.isBroken) pool = new Pool(heapFor(true).memory);
      const crew = { team: await pool.team(module, wanted), governor: new Governor() };
      return new WasmExecutable(module, manifest, { count: wanted }, crew);
    } catch (error) {
      reason = `Worker threads could not start: ${error instanceof Error ? error.message : error}`;
    }
  }
  return new WasmExecutable(compileNow(bytes), manifest, reason ? { count: 1, reason } : undefined);
}
