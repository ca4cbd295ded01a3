/** Times the tiles of each matrix product on the user's own device. */

import { checkOptions } from '../../base/options.js';
import { type ProgressOptions, progressReporter } from '../../base/progress.js';
import { elementCount } from '../../base/tensor.js';
import { planWgsl } from '../../codegen/wgsl/plan.js';
import { shapeKey, type Tile, type Tuning, tilesFor } from '../../codegen/wgsl/tiles.js';
import type { Tiled } from '../../codegen/wgsl/tiling.js';
import { hinted } from '../../ir/size.js';
import { copyParams } from '../checks.js';
import { type CompileOptions, type Prepared, prepare, programOf } from '../compile.js';
import type { Value } from '../trace/lift.js';
import type { TracedFunction } from '../trace/trace.js';
import type { Traced } from '../trace/traced.js';
import { deviceFor, USAGE } from './device.js';
import { describeDevice, instantiateOn } from './jit.js';
import { WebGpuKernel } from './kernel.js';

/** The options of `autotune`. */
export type AutotuneOptions<
  Input extends string = string,
  Param extends string = string,
  State extends string = string,
> = ProgressOptions & Pick<CompileOptions<Input, Param, State>, 'inputs' | 'params' | 'state' | 'device' | 'objective'>;

/** How many of the most promising tiles are timed. */
const CANDIDATES = 5;
const ROUNDS = 3;
/** Runs are queued for about this long in a round, so that the wait for the last does not count for much. */
const ROUND_MS = 20;
const MAX_RUNS = 64;
/** A tile must beat the best so far by more than noise. */
const MARGIN = 0.97;

/** The least time of a run on zeros that stay on the device. */
async function timeOf(
  device: GPUDevice,
  { signature, program, params, planner }: Prepared,
  tuning: Tuning,
): Promise<number> {
  const kernel = await WebGpuKernel.start(signature, await instantiateOn(device, program, planner, { tuning }), params);
  const [inputs, out] = [signature.input, signature.output].map((ports) =>
    ports.map(({ name, shape: sizes }) => {
      const shape = sizes.map(hinted);
      return [
        name,
        { buffer: device.createBuffer({ size: 4 * elementCount(shape), usage: USAGE.storage }), shape },
      ] as const;
    }),
  );
  const round = async (runs: number): Promise<number> => {
    const start = performance.now();
    await Promise.all(
      Array.from({ length: runs }, () => kernel.run(Object.fromEntries(inputs), { out: Object.fromEntries(out) })),
    );
    await device.queue.onSubmittedWorkDone();
    return (performance.now() - start) / runs;
  };
  try {
    let least = await round(1);
    for (let at = 0; at < ROUNDS; at++)
      least = Math.min(least, await round(Math.min(MAX_RUNS, Math.ceil(ROUND_MS / least))));
    return least;
  } finally {
    kernel.dispose();
    for (const [, { buffer }] of [...inputs, ...out]) buffer.destroy();
  }
}

/**
 * Times ways to spread a spec's matrix products over a WebGPU device, and gives the quickest. Pass the result, or its
 * saved JSON, to `compile` as `tuning`.
 *
 * @param spec The text of a program, as in a `.tn` file.
 * @param options As for `compile`, with `onProgress` and `signal`.
 * @example
 * const spec = `dim i = 16, j = 16, k = 16
 *   input a[i, j], b[j, k]
 *   output c[i, k] = a[i, j] * b[j, k]`;
 * const kernel = await compile(spec, { backend: 'webgpu', tuning: await autotune(spec) });
 */
export function autotune(spec: string, options?: Omit<AutotuneOptions, 'inputs'>): Promise<Tuning>;
/**
 * Times ways to spread a function's matrix products over a WebGPU device, and gives the quickest, for `compile`'s
 * `tuning`.
 *
 * @param fn As for `compile`.
 * @param options As for `compile`, with `onProgress` and `signal`.
 * @example
 * const fn = ({ a }: { a: Traced }) => ({ c: matmul(a, a) });
 * const inputs = { a: [16, 16] };
 * const kernel = await compile(fn, { inputs, backend: 'webgpu', tuning: await autotune(fn, { inputs }) });
 */
export function autotune<Input extends string = never, Param extends string = never, State extends string = never>(
  fn: (values: Record<NoInfer<Input | Param | State>, Traced>) => Record<string, Value>,
  options: AutotuneOptions<Input, Param, State>,
): Promise<Tuning>;
export async function autotune(source: string | TracedFunction, options: AutotuneOptions = {}): Promise<Tuning> {
  checkOptions(options, ['inputs', 'params', 'state', 'device', 'objective', 'onProgress', 'signal'], 'autotune');
  const given = prepare(programOf(source, options), options);
  const prepared = { ...given, params: copyParams(given.params) };
  const device = await deviceFor(options.device);
  const described = describeDevice(device);
  const { launches } = planWgsl(prepared.program, described, prepared.planner);
  const products = launches.flatMap(({ phase, strategies: [first] }) =>
    phase === 'run' && first.kind === 'tiled' ? first : [],
  );
  // The plan's own tile goes first, so that another is kept only if it is faster.
  const candidatesFor = ({ shape, tile }: Tiled): Tile[] =>
    [...new Set([tile, ...tilesFor(shape, described.limits)])].slice(0, CANDIDATES);
  const trials = [...new Map(products.map((product) => [shapeKey(product.shape), candidatesFor(product)]))];
  const report = progressReporter(
    trials.reduce((count, [, tiles]) => count + tiles.length, 0),
    options,
  );
  const best: Record<string, Tile> = {};
  let done = 0;
  await report(done);
  for (const [key, tiles] of trials) {
    let least = Infinity;
    for (const tile of tiles) {
      const time = await timeOf(device, prepared, { version: 1, tiles: { ...best, [key]: tile } });
      if (time < MARGIN * least) {
        least = time;
        best[key] = tile;
      }
      await report(++done);
    }
  }
  return structuredClone({ version: 1, tiles: best });
}
