import benny from 'benny';

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** V8 optimises in the background, and only a later call gets the faster code. */
export async function warmUp(run, seconds) {
  const end = performance.now() + 1000 * seconds;
  do await run();
  while (performance.now() < end);
}

/**
 * The median seconds a call of each named function, spending about `seconds` on each. They take turns over several
 * rounds, so that a spell of load on the machine does not fall on one of them. Every other round is reversed, since
 * the first to make large results pays for the growth of the process's heap.
 */
export async function measure(title, runs, { seconds, rounds }) {
  const entries = Object.entries(runs);
  for (const [, run] of entries) await warmUp(run, seconds / 5);
  const options = { minSamples: 2, minTime: 0.01, maxTime: (0.6 * seconds) / rounds, delay: 0 };
  const turns = Array.from({ length: rounds }, (_, round) => (round % 2 ? entries.toReversed() : entries)).flat();
  const { results } = await benny.suite(title, ...turns.map(([name, run]) => benny.add(name, () => run(), options)));
  const samplesOf = (name) => results.flatMap((result) => (result.name === name ? result.details.sampleResults : []));
  return Object.fromEntries(entries.map(([name]) => [name, median(samplesOf(name))]));
}
