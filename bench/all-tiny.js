/** Runs each suite once at its smallest, so that none can break unseen. The times that they print mean nothing. */
import { spawnSync } from 'node:child_process';
import { mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { setUp } from '../scripts/setup.js';
import { randomOperands } from './data.js';
import { installPeers } from './setup.js';

setUp();
installPeers();
const here = (name) => fileURLToPath(new URL(name, import.meta.url));
const folder = mkdtempSync(join(tmpdir(), 'einloom-'));
const model = join(folder, 'tiny.onnx');
const networks = join(folder, 'networks.json');

const { encodeModel } = await import('./onnx.js');
const [x, w] = randomOperands({
  name: 'tiny',
  shapes: [
    [1, 8],
    [8, 4],
  ],
});
const graph = { nodes: [{ op: 'MatMul', inputs: ['x', 'w'], output: 'y' }], outputs: ['y'] };
writeFileSync(model, encodeModel(graph, { inputs: { x }, constants: { w } }));
const ring = {
  name: 'ring',
  inputs: [
    [0, 1],
    [1, 2],
    [2, 0],
  ],
  output: [],
  sizes: [2, 3, 4],
  reference: {},
};
writeFileSync(networks, JSON.stringify([ring]));

const suites = readdirSync(here('suites')).map((file) => basename(file, '.js'));
const commands = [
  ...suites.map((suite) => ['main.js', '--suite', suite, '--tiny', '--model', model]),
  ['networks.js', networks, '--budget', '10', '--run'],
  ['fit-cost-model.js', '8'],
];
const env = { ...process.env, EINLOOM_IS_BUILT: '1', EINLOOM_CACHE: join(folder, 'cache') };
const failures = commands.filter(([script, ...args]) => {
  const start = performance.now();
  const { status, stdout, stderr } = spawnSync(process.execPath, [here(script), ...args], { env, encoding: 'utf8' });
  const seconds = ((performance.now() - start) / 1000).toFixed(1);
  console.log(`${status === 0 ? 'ran' : 'FAILED'}: ${script} ${args.slice(0, 2).join(' ')}, in ${seconds} s`);
  if (status !== 0) console.log(stdout + stderr);
  return status !== 0;
});
rmSync(folder, { recursive: true });
process.exitCode = failures.length > 0 ? 1 : 0;
