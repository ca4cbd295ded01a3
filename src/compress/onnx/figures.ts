/** The two plots that the page has for a layer. */

import { METHODS } from '../../decompose/regrouping/form.js';
import { type PlotPoint, svgOf } from '../../diagram/plot.js';
import type { LayerOffer, LayerSearch } from '../methods/search/layer-search.js';
import { frontier } from '../steps/allocate.js';
import type { LayerPlots, OnnxLayerReport } from './findings.js';

/** The lines of the plot of errors, each of which has a class of its own. */
export const LINE_STYLES = [...METHODS, 'rounded'];
const MIN_ERROR = 1e-5;

export function plotsOf(search: LayerSearch, choice: LayerOffer): LayerPlots {
  const pairOf = ({ bytes, cost }: LayerOffer): PlotPoint => [bytes, Math.sqrt(-Math.expm1(-cost))];
  const curves = LINE_STYLES.map((style) => {
    const offers = search.offers.filter(({ form }) => (form?.method ?? 'rounded') === style);
    return [style, frontier(offers).map(pairOf)] as const;
  });
  return {
    ...search.spectra(choice.form),
    curves: new Map(curves.filter(([, points]) => points.length > 0)),
    choice: pairOf(choice),
  };
}

function figure(svg: string, legend: readonly (readonly [style: string, text: string])[]): string {
  const keys = legend.map(([style, text]) => `<span class="${style}">${text}</span>`);
  return `<figure>${svg}<figcaption>${keys.join(' ')}</figcaption></figure>`;
}

export function spectrumFigure({ format, ranks }: OnnxLayerReport, { plain, chosen }: LayerPlots): string {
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
      title: 'relative singular value',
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

export function curveFigure({ curves, choice }: LayerPlots, title: string): string {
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
    y: { title, from: Math.max(MIN_ERROR, Math.min(choice[1], 0.1) / 10), to: 1, isLogarithmic: true },
    lines: [...curves].map(([style, points]) => ({ style, points })),
    mark: choice,
  });
  return figure(
    svg,
    [...curves.keys()].map((method) => [method, method]),
  );
}
