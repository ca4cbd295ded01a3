// `npm start`: plans a tensor-train layer, generates its kernel, runs it, checks it and times it.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { COMMAND, ROOT, setUp } from '../scripts/setup.js';

setUp();
const { compile, randomNormal } = await import('einloom');

const SPEC = join(ROOT, 'examples/tt-layer.tn');
const TOLERANCE = 1e-5;
// Fused multiply-add is part of relaxed SIMD, which Node 20 lacks.
const FLAGS = Number.parseInt(process.versions.node, 10) > 20 ? ['--relaxed-simd'] : [];

const einloom = (args, cwd) => execFileSync(process.execPath, [COMMAND, ...args], { cwd, encoding: 'utf8' }).trimEnd();
const show = (title, text) => console.log(`\n== ${title}\n\n${text}`);

/** Writes the stand-alone module to a temporary folder, and loads it from there. */
async function generate(params) {
  const folder = mkdtempSync(join(tmpdir(), 'einloom-'));
  try {
    show('The generated module', einloom(['compile', SPEC, '--target', 'wasm', '--out', '.', ...FLAGS], folder));
    writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
    const { load } = await import(pathToFileURL(join(folder, 'tt-layer.js')));
    return await load({ params });
  } finally {
    rmSync(folder, { recursive: true });
  }
}

function relativeError(actual, expected) {
  const largest = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  return largest(actual.data.map((value, at) => value - expected.data[at])) / largest(expected.data);
}

/** The median of a second's runs, which leaves out the engine's warm-up. */
function milliseconds(run) {
  const times = [];
  for (const end = performance.now() + 1000; performance.now() < end; ) {
    const start = performance.now();
    run();
    times.push(performance.now() - start);
  }
  return times.sort((a, b) => a - b)[times.length >> 1];
}

const spec = readFileSync(SPEC, 'utf8');
show('The spec: examples/tt-layer.tn', spec.trimEnd());
show('The plan', einloom(['explain', SPEC]));

const x = randomNormal([64, 1024], { seed: 0 });
const params = {
  core1: randomNormal([4, 4, 8], { seed: 1 }),
  core2: randomNormal([8, 8, 8, 8], { seed: 2 }),
  core3: randomNormal([8, 8, 8, 8], { seed: 3 }),
  core4: randomNormal([8, 4, 4], { seed: 4 }),
};
const kernel = await generate(params);
const { y } = kernel.runSync({ x });

const reference = await compile(spec, { params, backend: 'reference' });
const error = relativeError(y, reference.runSync({ x }).y);
const verdict = error < TOLERANCE ? 'agrees' : 'DISAGREES';
show(
  'The check',
  `y [${y.shape.join(', ')}] ${verdict} with the f64 reference: relative error ${error.toExponential(1)}.`,
);
if (!(error < TOLERANCE)) process.exit(1);

const { multiplyAdds } = JSON.parse(einloom(['explain', SPEC, '--json']));
const time = milliseconds(() => kernel.runSync({ x }, { out: { y } }));
const gigaflops = (2 * multiplyAdds) / time / 1e6;
show(
  'The speed',
  `${time.toFixed(2)} ms a run, ${gigaflops.toFixed(1)} GFLOP/s on one thread of Node ${process.versions.node}.`,
);
