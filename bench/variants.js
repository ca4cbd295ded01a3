/** Suites in which einloom is measured against itself: the same job in two forms, in turns. */
import { mapValues } from './data.js';
import { measure } from './measure.js';
import { figure, geometricMean, printTable } from './report.js';

/** A kernel on its inputs, ready to be timed. With `reuse`, each call fills the same output tensors. */
export async function runner(library, fn, { inputs, constants = {} }, { reuse, ...options } = {}) {
  const kernel = await library.compile(fn, { inputs, params: constants, ...options });
  const settings = reuse ? { out: kernel.runSync(inputs) } : undefined;
  return { run: () => kernel.runSync(inputs, settings), dispose: () => kernel.dispose() };
}

/**
 * Each case has a `name`, and `prepare()` gives its runners by name. `ratios` has, for each column to add, the names
 * of the two runners whose times it divides. Where runners have a `work`, it divides the times for each unit of that.
 */
export async function compareVariants(cases, ratios, { select, quick }) {
  const rows = [];
  for (const { name, group, prepare } of select(cases)) {
    const runners = await prepare();
    const budget = quick ? { seconds: 0.2, rounds: 1 } : { seconds: 1.5, rounds: 2 };
    const seconds = await measure(
      name,
      mapValues(runners, ({ run }) => run),
      budget,
    );
    for (const { dispose } of Object.values(runners)) dispose();
    const cost = (variant) => seconds[variant] / (runners[variant].work ?? 1);
    rows.push({ name, group, seconds, ratios: mapValues(ratios, ([above, below]) => cost(above) / cost(below)) });
  }
  const [variants, columns] = [Object.keys(rows[0].seconds), Object.keys(ratios)];
  const means = [...new Set(rows.map((row) => row.group))].map((group) => {
    const mean = (column) => geometricMean(rows.flatMap((row) => (row.group === group ? row.ratios[column] : [])));
    return [
      `${group ? `${group}, ` : ''}geometric mean`,
      ...variants.map(() => ''),
      ...columns.map((column) => figure(mean(column), 2, 'x')),
    ];
  });
  const cells = (row) => [
    row.name,
    ...variants.map((variant) => figure(1000 * row.seconds[variant], 4)),
    ...columns.map((column) => figure(row.ratios[column], 2, 'x')),
  ];
  printTable(['ms, median', ...variants, ...columns], [...rows.map(cells), ...means]);
  return { failed: false, rows };
}
