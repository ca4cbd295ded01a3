/** Draws the JSON of the `workloads` suite as an SVG dot plot: node bench/plot.js FIGURES.json > docs/performance.svg */
import { readFileSync } from 'node:fs';

const { rows, peak } = JSON.parse(readFileSync(process.argv[2], 'utf8'));
const COLORS = {
  einloom: '#d9480f',
  'ort-web': '#1971c2',
  tfjs: '#2f9e44',
  'jax-js': '#9c36b5',
  'einloom-native': '#f59f00',
  'ort-native': '#868e96',
  numpy: '#0c8599',
};
const [LEFT, RIGHT, TOP, ROW] = [170, 740, 56, 22];
const [LEAST, MOST] = [0.2, 300];

const bottom = TOP + ROW * rows.length;
const x = (gflops) =>
  (LEFT + ((RIGHT - LEFT) * Math.log(Math.max(gflops, LEAST) / LEAST)) / Math.log(MOST / LEAST)).toFixed(1);
const text = (at, y, content, anchor = 'middle') =>
  `<text x="${at}" y="${y}" text-anchor="${anchor}">${content}</text>`;
const rule = (at, style) => `<line x1="${at}" x2="${at}" y1="${TOP}" y2="${bottom}" ${style}/>`;
const dot = (at, y, engine) =>
  `<circle cx="${at}" cy="${y}" r="${engine.startsWith('einloom') ? 6 : 4}" fill="${COLORS[engine]}"/>`;

const parts = [
  `<rect width="100%" height="100%" fill="white"/>`,
  ...Object.keys(COLORS).map(
    (engine, at) => dot(40 + 104 * at, 16, engine) + text(40 + 104 * at + 10, 20, engine, 'start'),
  ),
  ...[0.3, 1, 3, 10, 30, 100, 300].map((tick) => rule(x(tick), 'stroke="#dee2e6"') + text(x(tick), bottom + 16, tick)),
  rule(x(peak.gflops), 'stroke="#495057" stroke-dasharray="4 3"') + text(x(peak.gflops), TOP - 6, 'WASM SIMD peak'),
  ...rows.map(({ name, gflops }, at) => {
    const y = TOP + ROW * (at + 0.5);
    return (
      text(LEFT - 12, y + 4, name, 'end') +
      Object.keys(gflops)
        .reverse()
        .map((engine) => dot(x(gflops[engine]), y, engine))
        .join('')
    );
  }),
  text((LEFT + RIGHT) / 2, bottom + 36, 'GFLOP/s on one thread, logarithmic'),
];
console.log(`<svg xmlns="http://www.w3.org/2000/svg" width="760" height="${bottom + 48}" font-family="sans-serif" font-size="12">
<title>Speed of einloom and its peers on each workload</title>
${parts.join('\n')}
</svg>`);
