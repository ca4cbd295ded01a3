/** The report as one HTML file, with no scripts. */

import { formatBytes, formatCount } from '../../base/units.js';
import { escaped } from '../../diagram/text.js';
import { formatShape } from '../../ir/size.js';
import type { Footprint } from '../steps/report.js';
import { curveFigure, LINE_STYLES, spectrumFigure } from './figures.js';
import type { Findings, LayerPlots, OnnxLayerReport } from './findings.js';

/** What the page shows of a report. */
type ShownReport = Pick<Findings, 'layers' | 'skipped' | 'before' | 'after' | 'calibration' | 'madeUp'> & {
  readonly ratio: number;
  readonly notes: readonly string[];
  readonly warnings: readonly string[];
};

const COLORS = ['#8a8f98', '#1f77d0', '#d9822b', '#1a9e77', '#9a62d6', '#c9a400', '#d6456f', '#17a2b8'];
/** The first so many layers show their plots, and the others when they are opened. */
const MAX_OPEN = 4;

const STYLE = `
:root { color-scheme: light dark; --faint: #8884; --soft: light-dark(#5b616b, #a4aab4); }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
body { overflow-wrap: anywhere; } h1 { font-size: 1.6rem; } h2 { font-size: 1.2rem; } a { color: inherit; }
p, li, dt { color: var(--soft); } p { margin: 0.3rem 0; }
dl, .plots { display: flex; flex-wrap: wrap; gap: 0.5rem 2.5rem; } dd { margin: 0; font-size: 1.35rem; font-weight: 600; }
.warning { color: inherit; border-left: 4px solid #d6456f; background: #d6456f22; padding: 0.6rem 0.9rem; margin: 1rem 0; }
table { border-collapse: collapse; width: 100%; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: 0.3rem 0.6rem; border-bottom: 1px solid var(--faint); text-align: left; }
td + td { white-space: nowrap; } :is(th, td):nth-child(n + 4) { text-align: right; } tfoot { font-weight: 600; }
@media (max-width: 46rem) {
  thead, td:empty { display: none; } td { padding: 0; border: 0; } td:first-child { width: 100%; font-weight: 600; }
  tr { display: flex; flex-wrap: wrap; gap: 0 1rem; padding: 0.5rem 0; border-bottom: 1px solid var(--faint); }
  td + td::before { content: attr(data-label) ' '; color: var(--soft); } svg text { font-size: 14px; }
}
details { border-top: 1px solid var(--faint); padding: 0.6rem 0; } summary { font-weight: 600; cursor: pointer; }
figure { flex: 1 1 20rem; max-width: 30rem; margin: 0.5rem 0 0; } figcaption { font-size: 13px; text-align: center; }
figcaption span { margin: 0 0.5em; white-space: nowrap; } figcaption span::before { content: '\\2501\\a0'; color: var(--line); }
text { font-size: 11px; fill: var(--soft); text-anchor: middle; } .end { text-anchor: end; } .grid { stroke: var(--faint); }
polyline { fill: none; stroke: var(--line); stroke-width: 2; stroke-linecap: round; stroke-linejoin: round; }
.dot { stroke-width: 6; } circle { fill: none; stroke: currentColor; stroke-width: 2; }
${LINE_STYLES.map((style, at) => `.${style} { --line: ${COLORS[at]}; }`).join(' ')}`;

const COLUMNS = ['layer', 'format', 'ranks', 'bytes', 'multiply-adds', 'weight error'];

function sectionOf(layer: OnnxLayerReport, at: number, plots: LayerPlots | undefined, errorTitle: string): string {
  const { name, operator, shape, format, grouping, ranks, bits, rebuilt } = layer;
  const use = rebuilt ? 'The graph rebuilds the weight' : 'The factors are applied to the activations';
  const other = format === 'whole' ? 'stays whole' : `is ${format}`;
  const what = grouping ? `has factors over <code>${grouping}</code>, at rank ${ranks.join(' and ')}. ${use}` : other;
  return `<details id="layer${at}"${at < MAX_OPEN ? ' open' : ''}><summary>${escaped(name)}</summary>
<p>${operator} ${formatShape(shape)} ${what}.${bits ? ` It is kept in ${bits} bits.` : ''}</p>
<div class="plots">${plots ? spectrumFigure(layer, plots) + curveFigure(plots, errorTitle) : ''}</div></details>`;
}

function tableOf(report: ShownReport, layers: readonly OnnxLayerReport[]): string {
  const row = (cells: readonly string[], tag = 'td'): string =>
    `<tr>${cells.map((cell, at) => `<${tag} data-label="${COLUMNS[at]}">${cell}</${tag}>`).join('')}</tr>`;
  const changes = ({ before, after }: Record<'before' | 'after', Footprint>): string[] =>
    (['bytes', 'multiplyAdds'] as const).map((key) =>
      [...new Set([before[key], after[key]])].map(formatCount).join(' &rarr; '),
    );
  const rows = layers.map((layer, at) =>
    row([
      `<a href="#layer${at}">${escaped(layer.name)}</a>`,
      layer.bits ? `${layer.format}, ${layer.bits} bits` : layer.format,
      layer.ranks.join(' '),
      ...changes(layer),
      layer.error.toFixed(4),
    ]),
  );
  return `<table><thead>${row(COLUMNS, 'th')}</thead>
<tbody>${rows.join('\n')}</tbody>
<tfoot>${row(['whole model', '', '', ...changes(report), ''])}</tfoot></table>`;
}

function headlinesOf({ ratio, before, after, calibration, madeUp }: ShownReport): string {
  const figures = [
    ['smaller', `${ratio.toFixed(2)}&times;`],
    ['file', `${formatBytes(before.bytes)} &rarr; ${formatBytes(after.bytes)}`],
    ['multiply-adds left', `${Math.round((100 * after.multiplyAdds) / (before.multiplyAdds || 1))}%`],
    [madeUp ? 'output error, on made-up inputs' : 'output error', (calibration ?? madeUp)?.error.toPrecision(3)],
    ['examples that agree', calibration?.exampleAgreement?.toLocaleString('en', { style: 'percent' })],
  ];
  const shown = figures.flatMap(([term, value]) => (value ? `<div><dt>${term}</dt><dd>${value}</dd></div>` : []));
  return `<dl>${shown.join('')}</dl>`;
}

/** The layers that changed come first, from the one that saves the most. */
export function pageOf(title: string, report: ShownReport, plots: readonly LayerPlots[]): string {
  const errorTitle = report.calibration ? 'predicted output error' : 'error of the weight';
  const saving = ({ before, after }: OnnxLayerReport): number => Math.abs(before.bytes - after.bytes);
  const layers = report.layers.toSorted((a, b) => saving(b) - saving(a));
  const legend = `In the plots, a ring marks what was chosen${report.calibration ? ', and the weights are whitened by the inputs' : ''}.`;
  const notes = [
    ...report.notes.filter((note) => !report.warnings.includes(note)),
    ...report.skipped.map(({ name, reason }) => `'${name}' is unchanged: ${reason}.`),
    ...(plots.length > 0 ? [legend] : []),
  ];
  return `<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>${escaped(title)}</title><style>${STYLE}</style></head>
<body><h1>${escaped(title)}</h1>
${report.warnings.map((warning) => `<p class="warning">${escaped(warning)}</p>`).join('')}
${headlinesOf(report)}
<ul>${notes.map((note) => `<li>${escaped(note)}</li>`).join('')}</ul>
${tableOf(report, layers)}
<h2>Layer by layer</h2>
${layers.map((layer, at) => sectionOf(layer, at, plots[report.layers.indexOf(layer)], errorTitle)).join('\n')}
</body></html>
`;
}
