import { slice } from 'einloom';

const WIDTH = 24;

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

/** The milliseconds in which a model predicts for the first examples of the data, on one thread. Options go to `compile`. */
export async function latencyOf(model, data, { batchSize = 1, ...options } = {}) {
  const kernel = await model.compile({ batchSize, ...options });
  const inputs = Object.fromEntries(model.inputs.map((name) => [name, slice(data[name], { stop: batchSize })]));
  const milliseconds = millisecondsOf(() => kernel.runSync(inputs));
  kernel.dispose();
  return Number(milliseconds.toPrecision(3));
}
