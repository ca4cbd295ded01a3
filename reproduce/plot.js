/** Draws the JSON of the `comparison` experiment: node reproduce/plot.js FIGURES.json > docs/methods.svg */
import { readFileSync } from 'node:fs';

// The models in f32 would take most of the axis of bytes.
const rows = JSON.parse(readFileSync(process.argv[2], 'utf8')).rows.filter(
  ({ bytes, parameters }) => bytes < 4 * parameters,
);
const COLORS = [
  '#212529',
  '#868e96',
  '#d9480f',
  '#1971c2',
  '#2f9e44',
  '#9c36b5',
  '#e6a100',
  '#0c8599',
  '#e64980',
  '#8d5524',
  '#5c7cfa',
  '#82c91e',
  '#862e2e',
  '#66d9e8',
];
const TOP = 112;
const BOTTOM = 412;
const WIDTH = 340;
const PANELS = [
  { left: 50, title: 'kilobytes', of: (row) => row.bytes / 1000 },
  { left: 410, title: 'thousands of multiply-adds', of: (row) => row['multiply-adds'] / 1000 },
];
const TICKS = [1, 10, 100, 1000].flatMap((power) => [power, 2 * power, 5 * power]);

const methods = [...new Set(rows.map(({ model }) => model))];
const accuracyOf = (row) => Number.parseFloat(row.accuracy);
const [low, high] = [Math.floor(Math.min(...rows.map(accuracyOf))), Math.ceil(Math.max(...rows.map(accuracyOf)))];
const y = (accuracy) => Number((BOTTOM - ((BOTTOM - TOP) * (accuracy - low)) / (high - low)).toFixed(1));
const text = (x, at, content, anchor = 'middle') =>
  `<text x="${x}" y="${at}" text-anchor="${anchor}">${content}</text>`;
const rule = (path) => `<path d="${path}" stroke="#dee2e6"/>`;
const dot = (x, at, color) => `<circle cx="${x}" cy="${at}" r="4" fill="${color}"/>`;
const levels = Array.from({ length: high - low + 1 }, (_, at) => low + at).filter(
  (level) => level % (high - low > 16 ? 5 : 2) === 0,
);

function panel({ left, title, of }) {
  const [least, most] = [Math.min(...rows.map(of)) / 1.2, Math.max(...rows.map(of)) * 1.2];
  const x = (value) => (left + (WIDTH * Math.log(value / least)) / Math.log(most / least)).toFixed(1);
  const lines = methods.map((name, at) => {
    const points = rows.filter(({ model }) => model === name).map((row) => [x(of(row)), y(accuracyOf(row))]);
    const line = `<polyline points="${points.join(' ')}" fill="none" stroke="${COLORS[at]}" stroke-width="1.5"/>`;
    return line + points.map((point) => dot(...point, COLORS[at])).join('');
  });
  return [
    ...levels.map((level) => rule(`M${left} ${y(level)}h${WIDTH}`)),
    ...TICKS.filter((tick) => tick > least && tick < most).map(
      (tick) => rule(`M${x(tick)} ${TOP}V${BOTTOM}`) + text(x(tick), BOTTOM + 16, tick),
    ),
    ...lines,
    text(left + WIDTH / 2, BOTTOM + 36, `${title}, logarithmic`),
  ];
}

const legend = methods.map((name, at) => {
  const [x, line] = [54 + 236 * (at % 3), 14 + 18 * Math.floor(at / 3)];
  return dot(x, line, COLORS[at]) + text(x + 10, line + 4, name, 'start');
});
const axis = levels.map((level) => text(44, y(level) + 4, `${level}%`, 'end'));
console.log(`<svg xmlns="http://www.w3.org/2000/svg" width="760" height="${BOTTOM + 48}" font-family="sans-serif" font-size="12">
<title>Accuracy of each compression method against size and against work</title>
<rect width="100%" height="100%" fill="white"/>
${[...legend, ...axis, ...PANELS.flatMap(panel)].join('\n')}
</svg>`);
