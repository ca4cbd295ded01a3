import benny from 'benny';

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** Until this many bytes of results have been made, the heap is still growing, and each fresh one faults its pages in. */
const RECYCLING_BYTES = 2 ** 27;

const bytesOf = (result) =>
  ArrayBuffer.isView(result)
    ? result.byteLength
    : Object.values(result ?? {}).reduce((sum, part) => sum + ((part?.data ?? part)?.byteLength ?? 0), 0);

/** V8 optimises in the background, and only a later call gets the faster code. Recycling may take up to five times as long. */
export async function warmUp(run, seconds) {
  const start = performance.now();
  let bytes = 0;
  const isWarm = () => performance.now() - start > 1000 * seconds * (bytes > 0 && bytes < RECYCLING_BYTES ? 5 : 1);
  do bytes += bytesOf(await run());
  while (!isWarm());
}

/**
 * The median seconds a call of each named function, spending about `seconds` on each. They take turns over several
 * rounds, so that a spell of load on the machine does not fall on one of them. Every other round is reversed, since
 * the first to make large results pays for the growth of the process's heap. In place of a function, `{ sample }` times itself
 * for the seconds that it is given, and gives the time of each call.
 */
export async function measure(title, runs, { seconds, rounds }) {
  const entries = Object.entries(runs);
  for (const [, run] of entries) await (run.sample ? run.sample(seconds / 5) : warmUp(run, seconds / 5));
  const options = { minSamples: 2, minTime: 0.01, maxTime: (0.6 * seconds) / rounds, delay: 0 };
  const samples = new Map(entries.map(([name]) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const [name, run] of round % 2 ? entries.toReversed() : entries) {
      const timed = run.sample
        ? undefined
        : await benny.suite(
            title,
            benny.add(name, () => run(), options),
          );
      samples.set(
        name,
        samples.get(name).concat(timed?.results[0].details.sampleResults ?? (await run.sample(options.maxTime))),
      );
    }
  }
  return Object.fromEntries([...samples].map(([name, times]) => [name, median(times)]));
}
