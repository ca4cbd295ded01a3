import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { declaredShapes, readNetwork, readOperands } from '../../src/cli/network.js';
import { byteCount, duration } from '../../src/cli/options.js';
import { complex, plan, randomNormal, tensor } from '../../src/index.js';
import { readNpy } from '../../src/io/index.js';
import { fixture } from '../fixtures/cases.js';
import { chain } from '../runtime/slices/support.js';
import { IS_THOROUGH } from '../support/effort.js';
import { expectClose } from '../support/tensors.js';
import { networkFiles, RUN, savedSlices } from './networks.js';
import { Folder } from './support.js';

/** A lattice on a torus, with integers for labels. */
function torus(side: number, size: number) {
  const at = (row, column) => 2 * ((row % side) * side + (column % side));
  const inputs = Array.from({ length: side * side }, (_, site) => {
    const row = Math.floor(site / side);
    return [at(row, site), at(row, site + 1), at(row, site) + 1, at(row + 1, site) + 1];
  });
  return { inputs, output: [], size_dict: Object.fromEntries(inputs.flat().map((label) => [label, size])) };
}

const noiseFor = ({ inputs, size_dict }) =>
  inputs.map((labels, seed) =>
    randomNormal(
      labels.map((label) => size_dict[label]),
      { seed },
    ),
  );

/** Follows a path by NumPy's rules, with labels alone: the multiply-adds, and the labels of the tensors that are left. */
function replay({ inputs, output, size_dict }, path) {
  const list = inputs.map((labels) => new Set(labels));
  let multiplyAdds = 0;
  for (const step of path) {
    const labels = new Set(step.toSorted((a, b) => b - a).flatMap((position) => [...list.splice(position, 1)[0]]));
    multiplyAdds += [...labels].reduce((product, label) => product * size_dict[label], 1);
    list.push(new Set([...labels].filter((label) => output.includes(label) || list.some((other) => other.has(label)))));
  }
  return { multiplyAdds, left: list.map((labels) => [...labels]) };
}

test("without tensors it writes a plan, whose path costs by NumPy's rules what it says", () => {
  const network = torus(3, 3);
  const folder = new Folder(networkFiles(network, noiseFor(network)));
  expect(folder.einloom('contract', 'network.json', '--out', 'plan.json')).toMatch(/^multiply-adds +[\d,]+ \(10\^/);
  const saved = JSON.parse(folder.read('plan.json').toString());
  expect(replay(network, saved.path)).toEqual({ multiplyAdds: saved.multiplyAdds, left: [[]] });
  folder.einloom(...RUN, '--plan', 'plan.json');
  expect(readNpy(folder.read('result.npy'))).toEqual(plan(saved).runSync(noiseFor(network)));
  folder.write('other.json', JSON.stringify(torus(3, 2)));
  folder.expectRefusal(['contract', 'other.json', '--plan', 'plan.json'], "'plan.json' is a plan for other sizes");
});

test("ncon's labels, and real and complex arrays together", () => {
  const z = complex(
    tensor([
      [1, 2, 3],
      [4, 5, 6],
    ]),
    tensor([
      [0, 1, 0],
      [0, 0, -1],
    ]),
  );
  const folder = new Folder(
    networkFiles(
      {
        inputs: [
          [-1, 1],
          [1, -2],
        ],
      },
      [tensor([[1, 10]], { dtype: 'i32' }), z],
    ),
  );
  expect(folder.einloom(...RUN)).toBe('Wrote result.npy: shape [1, 3].\n');
  expect(readNpy(folder.read('result.npy'))).toEqual({
    dtype: 'c64',
    data: Float32Array.of(41, 0, 52, 1, 63, -10),
    shape: [1, 3],
  });
});

const SPINS = 12;
const COUPLING = 10;
const RING = networkFiles(
  { inputs: Array.from({ length: SPINS }, (_, spin) => [spin, (spin + 1) % SPINS]), output: [] },
  Array(SPINS).fill(
    tensor([
      [Math.exp(COUPLING), Math.exp(-COUPLING)],
      [Math.exp(-COUPLING), Math.exp(COUPLING)],
    ]),
  ),
);

test('an overflow is pointed out, and --rescale gives the partition function', async () => {
  const folder = new Folder(RING);
  const plain = folder.start(RUN);
  expect(await plain.status).toBe(0);
  expect(plain.output).toContain('it has overflowed, which --rescale prevents');
  const { logScale } = JSON.parse(folder.einloom(...RUN, '--rescale', '--json'));
  expect(readNpy(folder.read('result.logScale.npy')).data[0]).toBe(logScale);
  expect(Math.log(readNpy(folder.read('result.npy')).data[0]) + logScale).toBeCloseTo(
    Math.log((2 * Math.cosh(COUPLING)) ** SPINS + (2 * Math.sinh(COUPLING)) ** SPINS),
    3,
  );
});

test('--semiring gives the shortest paths, with a plan that was made without it', () => {
  const { plan: saved, operands } = chain();
  const folder = new Folder({ ...networkFiles(saved.expression, operands), 'plan.json': JSON.stringify(saved) });
  folder.einloom(...RUN, '--semiring', 'min-plus', '--plan', 'plan.json');
  const [a, b, c] = operands.map(({ data }) => data);
  const shortest = new Float32Array(10).fill(Infinity);
  for (let i = 0; i < 5; i++)
    for (let j = 0; j < 11; j++)
      for (let k = 0; k < 13; k++)
        for (let l = 0; l < 2; l++)
          shortest[2 * i + l] = Math.min(shortest[2 * i + l], a[11 * i + j] + b[13 * j + k] + c[2 * k + l]);
  expectClose(readNpy(folder.read('result.npy')), { data: shortest, shape: [5, 2] });
});

/** Makes the clock race, so that saves are frequent, and kills the process in the middle of its third one. */
const KILLER = `
const fs = require('node:fs');
const { renameSync } = fs;
let time = 0;
let saves = 0;
performance.now = () => (time += 1000);
fs.renameSync = (...paths) => (++saves === 3 ? process.kill(process.pid, 'SIGKILL') : renameSync(...paths));
require('node:module').syncBuiltinESMExports();`;

test('a run that is killed resumes from its checkpoint, which no other job may use', async () => {
  const { plan: saved, operands } = chain();
  const folder = new Folder({
    ...networkFiles(saved.expression, operands),
    'plan.json': JSON.stringify(saved),
    'killer.cjs': KILLER,
  });
  const args = [...RUN, '--checkpoint', 'checkpoint'];
  const first = folder.start([...args, '--plan', 'plan.json'], { NODE_OPTIONS: '--require ./killer.cjs' });
  await first.status;
  expect(first.child.signalCode).toBe('SIGKILL');
  expect(first.output).toMatch(/^\d+ of 429 slices \(\d+%\), [\d.]+ (s|min) left$/m);
  const done = savedSlices(folder);
  expect(done).toBeGreaterThan(0);
  expect(done).toBeLessThan(429);

  folder.write('other.npz', networkFiles({}, operands.with(1, randomNormal([11, 13], { seed: 7 })))['tensors.npz']);
  folder.expectRefusal(args.with(2, 'other.npz'), 'is the checkpoint of another job, with other tensors');
  folder.expectRefusal([...args, '--rescale'], 'with another --rescale');

  const second = folder.start([...args, '--threads', '2']);
  expect(await second.status).toBe(0);
  expect(second.output).toContain(`after ${done} of 429 slices`);
  expect(readNpy(folder.read('result.npy'))).toEqual(plan(saved).runSync(operands));
  expect(readdirSync(folder.path)).not.toContain('checkpoint');
});

// The fixture was stopped inside the second block of its result. Never write it again: a new format gets a new folder.
test('a checkpoint of format version 1 still resumes', () => {
  const folder = new Folder({
    'network.json': fixture('contraction-v1/network.json'),
    'tensors.npz': fixture('contraction-v1/tensors.npz'),
    checkpoint: fixture('contraction-v1/checkpoint.safetensors'),
  });
  expect(savedSlices(folder)).toBe(179);
  folder.einloom(...RUN, '--rescale', '--checkpoint', 'checkpoint');
  const { data, shape } = readNpy(folder.read('result.npy'));
  const scale = Math.exp(readNpy(folder.read('result.logScale.npy')).data[0]);
  expectClose({ data: data.map((value) => value * scale), shape }, readNpy(fixture('contraction-v1/expected.npy')));
});

test.runIf(IS_THOROUGH)('a memory limit, a time budget and the native back end agree with a plain run', () => {
  const network = torus(4, 4);
  const folder = new Folder(networkFiles(network, noiseFor(network)));
  const options = [
    '--memory-limit',
    '200KiB',
    '--time-budget',
    '100ms',
    '--backend',
    'native',
    '--threads',
    '2',
    '--dtype',
    'f64',
    '--json',
  ];
  const { slices, peakBytes } = JSON.parse(folder.einloom(...RUN, ...options));
  expect(slices).toBeGreaterThan(1);
  expect(peakBytes).toBeLessThanOrEqual(200 * 1024);
  const sliced = readNpy(folder.read('result.npy')).data[0];
  folder.einloom(...RUN, '--dtype', 'f64');
  expect(sliced / readNpy(folder.read('result.npy')).data[0]).toBeCloseTo(1, 9);
});

test('nothing is overwritten by a mistake on the command line', () => {
  const folder = new Folder({ ...RING, 'notes.txt': 'Keep me.' });
  folder.expectRefusal([...RUN, '--checkpoint', 'notes.txt'], 'is not a checkpoint of a contraction');
  folder.expectRefusal(['contract', 'network.json', '--out', 'network.json'], 'would overwrite the input');
  if (!IS_THOROUGH) return;
  folder.expectRefusal([...RUN, '--checkpoint', 'tensors.npz'], 'would overwrite the input');
  folder.expectRefusal([...RUN, '--checkpoint', 'result.npy'], '--out and --checkpoint both name');
  folder.expectRefusal(RUN.slice(0, 3), 'Name a file for the result');
  folder.expectRefusal(RUN.toSpliced(2, 1), 'Without tensors there is only a plan to write');
});

const MATRIX = tensor([
  [1, 2, 3],
  [4, 5, 6],
]);

test.each([
  ['is not a network', [['a', 'b']]],
  ['needs a list of labels for inputs[0]', { inputs: [3] }],
  ['has 1.5 in inputs[0]', { inputs: [['a', 1.5]] }],
  ['an integer below 2^53', { inputs: [[2 ** 53, 0]] }],
  ["has the key 'outputs'. Did you mean 'output'?", { inputs: ['ab'], outputs: ['b', 'a'] }],
  ["gives 'a' the size", { inputs: ['ab'], size_dict: { a: '2' } }],
  ["gives 'b' the size 4", { inputs: ['ab'], size_dict: { b: 4 } }],
  ["gives input 0 the labels 'a'", { inputs: ['a'] }],
  ['needs arr_0 to arr_1', { inputs: ['ab', 'b'] }],
])('a network is refused: %s', (message, network) => {
  const { path } = new Folder(networkFiles(network, [MATRIX]));
  expect(() => readOperands(`${path}/tensors.npz`, readNetwork(`${path}/network.json`))).toThrow(message);
});

test('a network needs sizes to be planned alone, and letters that can be decoded', () => {
  const { path } = new Folder({
    'a.json': '{ "inputs": ["ab"], "size_dict": { "a": 2 } }',
    'b.json': Buffer.from('{ "inputs": ["äö"] }', 'latin1'),
  });
  expect(() => declaredShapes(readNetwork(`${path}/a.json`))).toThrow("has no size for 'b'");
  expect(() => readNetwork(`${path}/b.json`)).toThrow('is not in UTF-8');
});

test('a label finds its size with its accent composed, but labels that look alike stay apart', () => {
  const network = { inputs: [['a\u0308', '\u00c5', '\u212b']], size_dict: { '\u00e4': 2, '\u00c5': 3, '\u212b': 4 } };
  const { path } = new Folder({ 'a.json': JSON.stringify(network) });
  expect(declaredShapes(readNetwork(`${path}/a.json`))).toEqual([[2, 3, 4]]);
});

test('amounts take units', () => {
  expect(['4e9', '4GB', '1.5 GiB', '512mib'].map(byteCount)).toEqual([4e9, 4e9, 1.5 * 2 ** 30, 2 ** 29]);
  expect(['60', '500ms', '5m', '0.5h'].map(duration)).toEqual([60_000, 500, 300_000, 1_800_000]);
  for (const text of ['', '-1', '0', '4 gigs', '1.2.3', '1constructor'])
    expect(() => byteCount(text)).toThrow('must be');
});
