/** Pieces of SVG with their sizes, and ways to put them together. */
import { escapedForXml, widthOf } from './text.js';

/** Drawn from the origin, to the right and down. */
export interface Figure {
  readonly width: number;
  readonly height: number;
  readonly markup: string;
}

/** From the middle of a line of text down to its baseline, in font sizes. */
const BASELINE = 0.35;
const CAPTION_PADDING = 4;

/** To a tenth of a pixel. Adding 0 turns -0 into 0. */
export const rounded = (value: number): number => Math.round(value * 10) / 10 + 0;

/** `content` is markup already. An attribute without a value is left out. */
export function element(name: string, attributes: Record<string, string | number | undefined>, content = ''): string {
  const written = Object.entries(attributes).flatMap(([key, value]) =>
    value === undefined ? [] : ` ${key}="${typeof value === 'number' ? rounded(value) : escapedForXml(value)}"`,
  );
  return `<${name}${written.join('')}${content ? `>${content}</${name}>` : '/>'}`;
}

export function shifted(markup: string, x: number, y: number): string {
  return element('g', { transform: `translate(${rounded(x)} ${rounded(y)})` }, `\n${markup}\n`);
}

/** Text with its center at a point. */
export function textAt(text: string, x: number, y: number, size: number, more: Record<string, string> = {}): string {
  return element('text', { x, y: y + BASELINE * size, 'font-size': size, ...more }, escapedForXml(text));
}

export function caption(text: string, size: number, more?: Record<string, string>): Figure {
  const width = widthOf(text, size);
  const height = size + CAPTION_PADDING;
  return { width, height, markup: textAt(text, width / 2, height / 2, size, more) };
}

/** Figures one above the other, centered. */
export function column(figures: readonly Figure[], gap: number): Figure {
  const width = figures.reduce((most, figure) => Math.max(most, figure.width), 0);
  let top = 0;
  const parts = figures.map((figure) => {
    const part = shifted(figure.markup, (width - figure.width) / 2, top);
    top += figure.height + gap;
    return part;
  });
  return { width, height: top - gap, markup: parts.join('\n') };
}

/** Figures side by side. `align` is 0 for the top and 0.5 for the middle. */
export function row(figures: readonly Figure[], gap: number, align = 0.5): Figure {
  const height = figures.reduce((most, figure) => Math.max(most, figure.height), 0);
  let left = 0;
  const parts = figures.map((figure) => {
    const part = shifted(figure.markup, left, align * (height - figure.height));
    left += figure.width + gap;
    return part;
  });
  return { width: left - gap, height, markup: parts.join('\n') };
}

/** Figures in rows that wrap at a width. */
export function flow(figures: readonly Figure[], width: number, gap: number, align?: number): Figure {
  const rows: Figure[][] = [];
  let used = Infinity;
  for (const figure of figures) {
    if (used + figure.width > width) {
      rows.push([]);
      used = 0;
    }
    rows[rows.length - 1].push(figure);
    used += figure.width + gap;
  }
  const lines = rows.map((members) => row(members, gap, align));
  return column(lines, gap);
}
