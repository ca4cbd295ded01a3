/** The report as one HTML file, with no scripts. */

import { formatBytes, formatCount } from '../../base/units.js';
import { formatShape } from '../../ir/size.js';
import { METHODS } from '../methods/search/form.js';
import type { Footprint } from '../steps/report.js';
import type { LayerPlots, OnnxLayerReport, ReportContents } from './findings.js';
import { escaped, svgOf } from './plot.js';

/** What the page shows of a report. */
type ShownReport = Pick<ReportContents, 'layers' | 'skipped' | 'before' | 'after' | 'calibration'> & {
  readonly ratio: number;
  readonly notes: readonly string[];
};

const COLOURS = ['#8a8f98', '#1f77d0', '#d9822b', '#1a9e77', '#9a62d6', '#c9a400', '#d6456f'];

const STYLE = `
:root { color-scheme: light dark; --faint: #8884; --soft: light-dark(#5b616b, #a4aab4); }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1, h2, a { overflow-wrap: anywhere; } h1 { font-size: 1.6rem; } h2 { font-size: 1.1rem; margin: 0; } a { color: inherit; }
p, li, dt { color: var(--soft); } p { margin: 0.3rem 0; }
dl, .plots { display: flex; flex-wrap: wrap; gap: 0.5rem 2.5rem; } dd { margin: 0; font-size: 1.35rem; font-weight: 600; }
.table { overflow-x: auto; } table { border-collapse: collapse; width: 100%; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: 0.3rem 0.6rem; border-bottom: 1px solid var(--faint); text-align: left; }
td + td { white-space: nowrap; } :is(th, td):nth-child(n + 4) { text-align: right; } tfoot { font-weight: 600; }
section { border-top: 1px solid var(--faint); margin-top: 1.5rem; padding-top: 1rem; }
figure { flex: 1 1 20rem; max-width: 30rem; margin: 0.5rem 0 0; } figcaption { font-size: 13px; text-align: center; }
figcaption span { margin: 0 0.5em; white-space: nowrap; } figcaption span::before { content: '\\2501\\a0'; color: var(--line); }
text { font-size: 11px; fill: var(--soft); text-anchor: middle; } .end { text-anchor: end; } .grid { stroke: var(--faint); }
polyline { fill: none; stroke: var(--line); stroke-width: 2; stroke-linecap: round; stroke-linejoin: round; }
.dot { stroke-width: 6; } circle { fill: none; stroke: currentColor; stroke-width: 2; }
${METHODS.map((method, at) => `.${method} { --line: ${COLOURS[at]}; }`).join(' ')}`;

function figure(svg: string, legend: readonly (readonly [style: string, text: string])[]): string {
  const keys = legend.map(([style, text]) => `<span class="${style}">${text}</span>`);
  return `<figure>${svg}<figcaption>${keys.join(' ')}</figcaption></figure>`;
}

function spectrumFigure({ format, ranks }: OnnxLayerReport, { plain, chosen }: LayerPlots): string {
  const spectra = [
    { style: 'svd', text: 'outputs against inputs', values: plain },
    { style: format, text: 'at the first bond, as regrouped', values: chosen },
  ].filter(({ values }) => values.length > 1);
  if (spectra.length === 0) return '';
  const least = Math.min(...spectra.map(({ values }) => values[values.length - 1]));
  const cut = (chosen.length > 0 ? chosen : format === 'cp' ? [] : plain)[ranks[0] - 1];
  const svg = svgOf({
    x: { title: 'position', from: 0, to: Math.max(5, ...spectra.map(({ values }) => values.length)) },
    y: {
      title: 'singular value, over the greatest',
      from: Math.max(1e-4, Math.min(0.2, least / 1.2)),
      to: 1,
      isLogarithmic: true,
    },
    lines: spectra.map(({ style, values }) => ({ style, points: values.map((value, at) => [at + 1, value]) })),
    mark: cut === undefined ? undefined : [ranks[0], cut],
  });
  return figure(
    svg,
    spectra.map(({ style, text }) => [style, text]),
  );
}

function curveFigure({ curves, choice }: LayerPlots, title: string): string {
  if (curves.size === 0) return '';
  const sizes = [choice, ...[...curves.values()].flatMap((points) => [points[0], points[points.length - 1]])].map(
    ([bytes]) => bytes,
  );
  const svg = svgOf({
    x: {
      title: 'bytes',
      from: Math.max(1, Math.min(...sizes)) / 1.2,
      to: 1.2 * Math.max(...sizes),
      isLogarithmic: true,
    },
    y: { title, from: 0, to: 1 },
    lines: [...curves].map(([style, points]) => ({ style, points })),
    mark: choice,
  });
  return figure(
    svg,
    [...curves.keys()].map((method) => [method, method]),
  );
}

function sectionOf(layer: OnnxLayerReport, at: number, plots: LayerPlots, errorTitle: string): string {
  const { name, operator, shape, grouping, ranks, rebuilt } = layer;
  const use = rebuilt ? 'The graph rebuilds the weight' : 'The factors are applied to the activations';
  const what = grouping
    ? `has factors over <code>${grouping}</code>, at rank ${ranks.join(' and ')}. ${use}`
    : 'stays whole';
  return `<section id="layer${at}"><h2>${escaped(name)}</h2>
<p>${operator} ${formatShape(shape)} ${what}.</p>
<div class="plots">${spectrumFigure(layer, plots)}${curveFigure(plots, errorTitle)}</div></section>`;
}

function tableOf(report: ShownReport): string {
  const row = (cells: readonly string[], tag = 'td'): string =>
    `<tr>${cells.map((cell) => `<${tag}>${cell}</${tag}>`).join('')}</tr>`;
  const changes = ({ before, after }: Record<'before' | 'after', Footprint>): string[] =>
    (['bytes', 'multiplyAdds'] as const).map((key) => `${formatCount(before[key])} &rarr; ${formatCount(after[key])}`);
  const rows = report.layers.map((layer, at) =>
    row([
      `<a href="#layer${at}">${escaped(layer.name)}</a>`,
      layer.bits ? `${layer.format}, ${layer.bits} bits` : layer.format,
      layer.ranks.join(' '),
      ...changes(layer),
      layer.error.toFixed(4),
    ]),
  );
  return `<div class="table"><table>
<thead>${row(['layer', 'format', 'ranks', 'bytes', 'multiply-adds', 'weight error'], 'th')}</thead>
<tbody>${rows.join('\n')}</tbody>
<tfoot>${row(['whole model', '', '', ...changes(report), ''])}</tfoot></table></div>`;
}

function headlinesOf({ ratio, before, after, calibration }: ShownReport): string {
  const figures = [
    ['smaller', `${ratio.toFixed(2)}&times;`],
    ['file', `${formatBytes(before.bytes)} &rarr; ${formatBytes(after.bytes)}`],
    ['multiply-adds left', `${Math.round((100 * after.multiplyAdds) / (before.multiplyAdds || 1))}%`],
  ];
  if (calibration?.agreement !== undefined) figures.push(['agreement', `${(100 * calibration.agreement).toFixed(1)}%`]);
  else if (calibration) figures.push(['output error', calibration.error.toPrecision(3)]);
  return `<dl>${figures.map(([term, value]) => `<div><dt>${term}</dt><dd>${value}</dd></div>`).join('')}</dl>`;
}

export function pageOf(title: string, report: ShownReport, plots: readonly LayerPlots[]): string {
  const errorTitle = report.calibration ? 'error, weighed by the inputs' : 'error of the weight';
  const notes = [
    ...report.notes,
    ...report.skipped.map(({ name, reason }) => `'${name}' is unchanged: ${reason}.`),
    `In the plots, a ring marks what was chosen${report.calibration ? ', and the weights are whitened by the inputs' : ''}.`,
  ];
  return `<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>${escaped(title)}</title><style>${STYLE}</style></head>
<body><h1>${escaped(title)}</h1>
${headlinesOf(report)}
${tableOf(report)}
<ul>${notes.map((note) => `<li>${escaped(note)}</li>`).join('')}</ul>
${report.layers.map((layer, at) => sectionOf(layer, at, plots[at], errorTitle)).join('\n')}
</body></html>
`;
}
