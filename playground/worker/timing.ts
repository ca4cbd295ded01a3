/** Timing in a browser, and the name of what was timed. */

export interface Timing {
  readonly milliseconds: number;
  readonly runs: number;
}

/** Browsers coarsen their clocks, so runs are timed in batches of at least this many milliseconds. */
const BATCH_MS = 20;
const DURATION_MS = 400;

/** The time of a run in the median batch, which leaves out the warm-up. `runBatch` makes a given number of runs. */
export async function timeBatches(runBatch: (size: number) => Promise<unknown>, batchMs = BATCH_MS): Promise<Timing> {
  const means: number[] = [];
  let runs = 0;
  let size = 1;
  const end = performance.now() + DURATION_MS;
  while (means.length === 0 || performance.now() < end) {
    const start = performance.now();
    await runBatch(size);
    const elapsed = performance.now() - start;
    runs += size;
    if (elapsed < batchMs) size *= 2;
    else means.push(elapsed / size);
  }
  return { milliseconds: means.sort((a, b) => a - b)[means.length >> 1], runs };
}

export function timeRuns(run: () => Promise<unknown>): Promise<Timing> {
  return timeBatches(async (size) => {
    for (let at = 0; at < size; at++) await run();
  });
}

export function describeAdapter(info: GPUAdapterInfo | undefined): string {
  const name = [info?.vendor, info?.architecture].filter(Boolean).join(' ') || 'the GPU';
  return info?.isFallbackAdapter ? `${name}, which imitates a GPU in software` : name;
}
