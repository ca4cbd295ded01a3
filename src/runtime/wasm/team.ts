/** Gives a module as many threads as it asks for and can have. */
import type { WasmManifest } from '../../codegen/wasm/manifest.js';
import { Governor } from '../governor.js';
import { type Team, WasmExecutable } from './executable.js';
import { heapFor } from './heap.js';
import { type Bytes, compileAsync, compileNow, withSharedMemory } from './module.js';
import { Pool } from './pool.js';

let pool: Pool | undefined;

function workingPool(): Pool {
  if (!pool || pool.isBroken) pool = new Pool(heapFor(true).memory);
  return pool;
}

/** Why a module cannot have threads, if it cannot. */
function obstacle(manifest: WasmManifest): string | undefined {
  if (!manifest.steps) return 'No part of this kernel gains from threads.';
  if (typeof SharedArrayBuffer !== 'undefined' && globalThis.crossOriginIsolated !== false) return undefined;
  const headers = 'Cross-Origin-Opener-Policy: same-origin and Cross-Origin-Embedder-Policy: require-corp';
  return `Threads need a cross-origin-isolated page. Serve it with ${headers}.`;
}

const PRECOMPILED = 'A WebAssembly.Module cannot be changed to share its memory. Pass its bytes as `source`.';

const failureOf = (error: unknown): string =>
  `Worker threads could not start: ${error instanceof Error ? error.message : error}`;

function alone(executable: WasmExecutable, reason: string | undefined): WasmExecutable {
  if (reason) executable.threads = { count: 1, reason };
  return executable;
}

/** Without threads the results are the same, so their absence is a `reason` and not an error. */
export async function startThreaded(
  code: Bytes | WebAssembly.Module,
  manifest: WasmManifest,
  wanted: number,
): Promise<WasmExecutable> {
  if (wanted === 1) return WasmExecutable.start(await compileAsync(code), manifest);
  let reason = obstacle(manifest) ?? (ArrayBuffer.isView(code) ? undefined : PRECOMPILED);
  if (!reason) {
    const module = await compileAsync(withSharedMemory(code as Bytes));
    try {
      const team = await workingPool().team(module, wanted);
      const executable = await WasmExecutable.start(module, manifest, true);
      executable.join({ team, governor: new Governor() }, wanted);
      return executable;
    } catch (error) {
      reason = failureOf(error);
    }
  }
  return alone(await WasmExecutable.start(await compileAsync(code), manifest), reason);
}

/** As `startThreaded`, at once. Workers that are not running yet join in when they are. */
export function startThreadedNow(bytes: Bytes, manifest: WasmManifest, wanted: number): WasmExecutable {
  const reason = wanted > 1 ? obstacle(manifest) : undefined;
  if (wanted === 1 || reason) return alone(WasmExecutable.startNow(compileNow(bytes), manifest), reason);
  const module = compileNow(withSharedMemory(bytes));
  const executable = alone(WasmExecutable.startNow(module, manifest, true), 'Worker threads are still starting.');
  const workers = workingPool();
  const join = (team: Team): void => executable.join({ team, governor: new Governor() }, wanted);
  const team = workers.teamNow(module, wanted);
  if (team) join(team);
  else workers.team(module, wanted).then(join, (error) => alone(executable, failureOf(error)));
  return executable;
}
