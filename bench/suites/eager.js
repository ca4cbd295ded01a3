/** Ops called on tensors, one at a time: with numbers that they have not seen, on large tensors, and on very many. */
import { randomOperands } from '../data.js';
import { median } from '../measure.js';
import { figure, printTable } from '../report.js';
import { loadEinloom } from '../setup.js';

/** Each case is a function of the number of the call, so that it can change an argument every time. */
function casesFor(library, quick) {
  const { concat, diagonal, gather, layerNorm, pad, pow, reshape, roll, slice, stack, tensor } = library;
  const rows = quick ? 500 : 12_500;
  const shapes = [[rows, 1024], [256, 256], ...Array(quick ? 100 : 1000).fill([256])];
  const [large, small, ...many] = randomOperands({ name: 'eager', shapes });
  const megabytes = `${Math.round(large.data.byteLength / 1e6)} MB`;
  return {
    [`a plain copy of ${megabytes}`]: () => large.data.slice(),
    [`reshape of ${megabytes}`]: () => reshape(large, [1024, rows]),
    [`slice of 64 rows of ${megabytes}, new start`]: (call) => slice(large, { start: call, stop: call + 64 }),
    [`gather of 3 rows of ${megabytes}`]: (call) => gather(large, tensor(Int32Array.of(call, 0, 7))),
    'slice of one column, new start': (call) => slice(small, { axis: 1, start: call, stop: call + 1 }),
    'roll, new shift': (call) => roll(small, call + 1, { axis: 1 }),
    'pad, new amount': (call) => pad(small, call + 1),
    'diagonal, new offset': (call) => diagonal(small, { offset: call }),
    'pow, new exponent': (call) => pow(small, 9 + call),
    'layerNorm, new epsilon': (call) => layerNorm(small, { epsilon: 1e-5 * (call + 1) }),
    [`stack of ${many.length} rows`]: () => stack(many),
    [`concat of ${many.length} rows, new count`]: (call) => concat(many.slice(call)),
  };
}

export async function run({ select, quick }) {
  const cases = Object.entries(casesFor(await loadEinloom(), quick)).map(([name, call]) => ({ name, call }));
  const rows = select(cases).map(({ name, call }) => {
    const [firstMs, ...later] = Array.from({ length: quick ? 3 : 21 }, (_, number) => {
      const start = performance.now();
      call(number);
      return performance.now() - start;
    });
    return { name, firstMs, laterMs: median(later) };
  });
  printTable(
    ['ms', 'first call', 'later calls, median'],
    rows.map((row) => [row.name, figure(row.firstMs, 2), figure(row.laterMs, 3)]),
  );
  return { failed: false, rows };
}
