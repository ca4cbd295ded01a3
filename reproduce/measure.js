import { slice } from 'einloom';

const WIDTH = 24;
const ROUNDS = 5;

/** An `onProgress` that draws a bar on a terminal, and elsewhere prints the title once. */
export function progressBar(title) {
  let drawn = -1;
  return ({ done, total }) => {
    const filled = Math.floor((WIDTH * done) / total);
    if (process.stderr.isTTY && filled !== drawn)
      process.stderr.write(`\r\x1b[K${done < total ? `${title} ${'#'.repeat(filled).padEnd(WIDTH, '.')}` : ''}`);
    else if (drawn < 0) console.error(title);
    drawn = filled;
  };
}

/** The median milliseconds of a call, after as long again of warming up. */
export function millisecondsOf(call, budget = 200) {
  const times = [];
  for (const end = performance.now() + 2 * budget; times.length < 6 || performance.now() < end; ) {
    const start = performance.now();
    call();
    times.push(performance.now() - start);
  }
  const later = times.slice(times.length >> 1).sort((a, b) => a - b);
  return later[later.length >> 1];
}

/**
 * The milliseconds in which each model predicts for the first examples of the data, on one thread. They take turns, so
 * that a slow spell of the machine falls on all alike. Options go to `compile`.
 */
export async function latenciesOf(models, data, { batchSize = 1, ...options } = {}) {
  const kernels = await Promise.all(models.map((model) => model.compile({ batchSize, ...options })));
  const inputs = Object.fromEntries(models[0].inputs.map((name) => [name, slice(data[name], { stop: batchSize })]));
  const rounds = Array.from({ length: ROUNDS }, () =>
    kernels.map((kernel) => millisecondsOf(() => kernel.runSync(inputs), 200 / ROUNDS)),
  );
  for (const kernel of kernels) kernel.dispose();
  return kernels.map((_, at) =>
    Number(
      rounds
        .map((times) => times[at])
        .sort((a, b) => a - b)
        [ROUNDS >> 1].toPrecision(3),
    ),
  );
}

export const latencyOf = async (model, data, options) => (await latenciesOf([model], data, options))[0];
