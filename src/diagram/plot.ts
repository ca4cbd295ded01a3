/** Small line plots, as SVG. Titles and styles are written as they are, and so must never be a user's text. */

export type PlotPoint = readonly [x: number, y: number];

export interface PlotAxis {
  readonly title: string;
  readonly from: number;
  readonly to: number;
  readonly isLogarithmic?: boolean;
}

export interface Plot {
  readonly x: PlotAxis;
  readonly y: PlotAxis;
  /** Each is drawn in the style of its class. */
  readonly lines: readonly { readonly style: string; readonly points: readonly PlotPoint[] }[];
  /** What was chosen. */
  readonly mark?: PlotPoint;
}

/** The size of a plot. */
const WIDTH = 440;
const HEIGHT = 250;
/** The edges of the area within its axes. */
const LEFT = 56;
const RIGHT = 420;
const TOP = 12;
const BOTTOM = 206;

function ticksOf({ from, to, isLogarithmic }: PlotAxis): number[] {
  if (isLogarithmic) {
    const multiples = to / from > 300 ? [1] : [1, 2, 5];
    const decades = Array.from({ length: 24 }, (_, at) => multiples.map((multiple) => multiple * 10 ** (at - 12)));
    return decades.flat().filter((tick) => tick >= from && tick <= to);
  }
  const unit = 10 ** Math.floor(Math.log10((to - from) / 5));
  const step = [1, 2, 5, 10].map((multiple) => multiple * unit).find((size) => (to - from) / size <= 6) ?? unit;
  return Array.from({ length: Math.floor((to - from) / step + 1e-9) + 1 }, (_, at) => from + at * step);
}

const COMPACT = { notation: 'compact', maximumSignificantDigits: 3 } as const;

/** From values to coordinates between `start` and `end`. Values outside the axis stop at its ends. */
function scaleOf({ from, to, isLogarithmic }: PlotAxis, start: number, end: number): (value: number) => string {
  const warp = isLogarithmic ? Math.log : Number;
  return (value) => {
    const share = (warp(Math.max(from, Math.min(to, value))) - warp(from)) / (warp(to) - warp(from));
    return (start + (end - start) * share).toFixed(1);
  };
}

export function svgOf({ x, y, lines, mark }: Plot): string {
  const across = scaleOf(x, LEFT, RIGHT);
  const up = scaleOf(y, BOTTOM, TOP);
  const label = (tick: number): string => tick.toLocaleString('en', COMPACT);
  const parts = [
    ...ticksOf(x).map(
      (tick) =>
        `<path class="grid" d="M${across(tick)} ${TOP}V${BOTTOM}"/><text x="${across(tick)}" y="${BOTTOM + 16}">${label(tick)}</text>`,
    ),
    ...ticksOf(y).map(
      (tick) =>
        `<path class="grid" d="M${LEFT} ${up(tick)}H${RIGHT}"/><text class="end" x="${LEFT - 6}" y="${up(tick)}" dy="4">${label(tick)}</text>`,
    ),
    `<text x="${(LEFT + RIGHT) / 2}" y="${HEIGHT - 8}">${x.title}</text>`,
    `<text transform="translate(12 ${(TOP + BOTTOM) / 2}) rotate(-90)">${y.title}</text>`,
    ...lines.map(({ style, points }) => {
      const places = points.map(([a, b]) => `${across(a)},${up(b)}`).join(' ');
      // A line of no length is drawn as its round cap.
      return points.length > 1
        ? `<polyline class="${style}" points="${places}"/>`
        : `<polyline class="${style} dot" points="${places} ${places}"/>`;
    }),
    mark ? `<circle cx="${across(mark[0])}" cy="${up(mark[1])}" r="5"/>` : '',
  ];
  return `<svg viewBox="0 0 ${WIDTH} ${HEIGHT}" role="img" aria-label="${y.title} against ${x.title}">${parts.join('')}</svg>`;
}
