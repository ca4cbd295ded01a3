/** Each divides the speed of the best engine of one role by that of another. */
const RATIOS = {
  overBestWasm: { title: 'WASM vs best WASM', roles: ['subject', 'wasm'] },
  overNative: { title: 'WASM vs ort-native', roles: ['subject', 'native'] },
  overNumpy: { title: 'WASM vs NumPy', roles: ['subject', 'numpy'] },
  nativeOverNative: { title: 'native vs ort-native', roles: ['native subject', 'native'] },
  nativeOverNumpy: { title: 'native vs NumPy', roles: ['native subject', 'numpy'] },
};

export function geometricMean(values) {
  return Math.exp(values.reduce((sum, value) => sum + Math.log(value), 0) / values.length);
}

/** einloom's speed against the others. A ratio is NaN when one side of it did not run. */
export function ratiosOf(gflops, engines, peak) {
  const best = (role) => {
    const speeds = engines.flatMap((engine) => (engine.role === role ? (gflops[engine.name] ?? []) : []));
    return speeds.length > 0 ? Math.max(...speeds) : NaN;
  };
  const ratios = Object.entries(RATIOS).map(([name, { roles }]) => [name, best(roles[0]) / best(roles[1])]);
  return { ...Object.fromEntries(ratios), shareOfPeak: best('subject') / peak.gflops };
}

/** A mean is NaN unless the engine ran the whole group, since means over different workloads do not compare. */
function groupMeans(group, rows) {
  const mean = (figure) => geometricMean(rows.map(figure));
  const gflops = Object.keys(rows[0].gflops).map((engine) => [engine, mean((row) => row.gflops[engine])]);
  const ratios = [...Object.keys(RATIOS), 'shareOfPeak'].map((ratio) => [ratio, mean((row) => row[ratio])]);
  return { name: group, gflops: Object.fromEntries(gflops), ...Object.fromEntries(ratios) };
}

export function summarize(rows) {
  const groups = [...new Set(rows.map((row) => row.group))];
  const means = groups.map((group) =>
    groupMeans(
      group,
      rows.filter((row) => row.group === group),
    ),
  );
  const [worst] = rows.filter((row) => row.overBestWasm > 0).sort((a, b) => a.overBestWasm - b.overBestWasm);
  return { means, worst: worst && { name: worst.name, overBestWasm: worst.overBestWasm } };
}

export function figure(value, digits, unit = '') {
  return Number.isFinite(value) ? value.toFixed(digits) + unit : '-';
}

/** A Markdown table, aligned so that it also reads in a terminal. */
export function printTable(header, rows) {
  const widths = header.map((_, column) => Math.max(...[header, ...rows].map((row) => row[column].length)));
  const rule = widths.map((width, column) => (column === 0 ? '-' : ':').padStart(width, '-'));
  const pad = (cell, column) => (column === 0 ? cell.padEnd(widths[0]) : cell.padStart(widths[column]));
  console.log(`\n${[header, rule, ...rows].map((row) => `| ${row.map(pad).join(' | ')} |`).join('\n')}\n`);
}

export function printReport({ failed, engines, skipped, peak, rows, means, worst }) {
  const ratios = Object.keys(RATIOS).filter((ratio) => rows.some((row) => row[ratio] > 0));
  const cells = (label, row) => [
    label,
    ...engines.map((engine) => figure(row.gflops[engine], row.gflops[engine] < 10 ? 2 : 1)),
    ...ratios.map((ratio) => figure(row[ratio], 2, 'x')),
    figure(100 * row.shareOfPeak, 0, '%'),
  ];
  printTable(
    ['GFLOP/s, median', ...engines, ...ratios.map((ratio) => RATIOS[ratio].title), 'WASM of peak'],
    [...rows.map((row) => cells(row.name, row)), ...means.map((row) => cells(`${row.name}, geometric mean`, row))],
  );
  console.log(`Register-tile peak: ${figure(peak.gflops, 1)} GFLOP/s (${peak.name}).`);
  if (worst) console.log(`Worst against the best WASM peer: ${figure(worst.overBestWasm, 2, 'x')} on ${worst.name}.`);
  const compared = rows.filter((row) => row.overBestWasm > 0);
  const ahead = compared.filter((row) => row.overBestWasm >= 1).length;
  if (compared.length > 0) console.log(`At least as fast as the best WASM peer on ${ahead} of ${compared.length}.`);
  for (const [engine, reason] of Object.entries(skipped)) console.log(`Skipped ${engine}: ${reason}.`);
  for (const { name, problems } of rows) for (const problem of problems) console.error(`${name}: ${problem}`);
  if (!failed && engines.length > 1) console.log('All engines agree.');
}
