import { execFileSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ones, tensor, toArray, toStored } from '../../src/index.js';
import { readNpy, writeNpy, writeNpz, writeSafetensors } from '../../src/io/index.js';
import { example, Folder, ROOT } from './support.js';

const SPEC = 'dim n ~ 4, i = 2\ninput x[n, i]\nparam w[i]\noutput y[n] = x[n, i] * w[i]\n';
const x = tensor(
  [
    [1, 2],
    [3, 4],
    [5, 6],
  ],
  { dtype: 'f64' },
);
const w = tensor([10, 1]);

const FILES = {
  'dot.tn': SPEC,
  'x.npy': writeNpy(x),
  'y.npy': writeNpy(x),
  'lr=1.npz': writeNpz({ x, w, unused: w }),
  'w.safetensors': writeSafetensors({ weight: toStored(w, 'bf16') }),
  'wide.npy': writeNpy(ones([2, 3])),
  'cut.npz': writeNpz({ x }).subarray(0, -5),
  'typo.tn': SPEC.replace('* w[', '* W['),
  'huge.tn': 'dim i = 100000, j = i, k = i\ninput x[i]\noutput y[i, j, k] = x[i]',
  'escape.tn': 'input x[]\noutput a = x, "../b" = x',
  'long.tn': `input x[]\noutput a = x, ${'b'.repeat(300)} = x`,
  'spec.js': SPEC,
};

const result = (folder: Folder, name: string) => toArray(readNpy(folder.read(`out/${name}.npy`)));

test('explain shows the order and the cost of an expression or a spec', () => {
  const folder = new Folder({ 'layer.tn': example('tt-layer.tn') });
  expect(folder.einloom('explain', 'ij,jk,k->i', '8x64', '64x64', '64')).toMatch(/optimal.*4,608 multiply-adds/s);
  const { orders, multiplyAdds } = JSON.parse(folder.einloom('explain', 'layer.tn', '--json', '--objective', 'flops'));
  expect([orders[0].steps.length, multiplyAdds]).toEqual([4, 2 ** 25]);
});

test.each([['x=x.npy w=w.safetensors'], ['lr=1.npz --backend reference'], ['x.npy w=lr=1.npz --threads 2']])(
  'run takes %s',
  (args) => {
    const folder = new Folder(FILES);
    expect(folder.einloom('run', 'dot.tn', ...args.split(' '), '--out', 'out')).toMatch(/y\.npy +\[3\]/);
    expect(result(folder, 'y')).toEqual([12, 34, 56]);
  },
);

test.each(['i4', 'f32'])('run applies the scale of a stored tensor to a param of type %s', (dtype) => {
  const stored = { ...toStored(tensor([5, 1]), 'i4'), scale: tensor([2, 1]) };
  const spec = SPEC.replace('param w[i]', `param w[i]: ${dtype}`);
  const folder = new Folder({ 'dot.tn': spec, 'all.safetensors': writeSafetensors({ x, w: stored }) });
  folder.einloom('run', 'dot.tn', 'all.safetensors', '--out', 'out');
  expect(result(folder, 'y')).toEqual([12, 34, 56]);
});

test('run reads and writes complex tensors, and makes real ones complex but not the reverse', () => {
  const z = tensor([1, 2, 3, -4], [2], { dtype: 'c128' });
  const folder = new Folder({ ...FILES, 'z.npy': writeNpy(z), 'complex.tn': SPEC.replace(/]\n(?!$)/g, ']: c64\n') });
  folder.einloom('run', 'complex.tn', 'x=x.npy', 'w=z.npy', '--out', 'out');
  expect(readNpy(folder.read('out/y.npy'))).toEqual(tensor([7, -6, 15, -10, 23, -14], [3], { dtype: 'c64' }));
  folder.expectRefusal(
    ['run', 'dot.tn', 'x=x.npy', 'w=z.npy', '--out', 'out'],
    "'w' is f32, but z.npy holds complex numbers",
  );
});

test('run --random follows its seed, and fits the given tensors', () => {
  const folder = new Folder({ ...FILES, 'add.tn': 'dim n ~ 9\ninput x[n, 2], z[n]\noutput y[n] = x[n, 0] + z[n]' });
  const [first, again, other] = ['1', '1', '2'].map((seed) => {
    folder.einloom('run', 'add.tn', 'x.npy', '--random', '--seed', seed, '--out', 'out');
    return result(folder, 'y');
  });
  expect(first).toHaveLength(3);
  expect(again).toEqual(first);
  expect(other).not.toEqual(first);
});

test('run writes the new state, apart from an output of the same name', () => {
  const spec = 'dim i = 2\nstate w[i], count[]\nupdate w[i] = 2 * w[i], count[] = count[] + 1\noutput w = w';
  const folder = new Folder({ ...FILES, 'step.tn': spec });
  folder.einloom('run', 'step.tn', 'w=w.safetensors', '--out', 'out');
  expect(['w', 'w.state', 'count'].map((name) => result(folder, name))).toEqual([[10, 1], [20, 2], 1]);
});

test('check tests the kernels and the gradients of a spec that Windows saved', () => {
  const folder = new Folder({ 'dot.tn': Buffer.from(`\ufeff${SPEC.replaceAll('\n', '\r\n')}`, 'utf16le') });
  expect(folder.einloom('check', 'dot.tn', '--runs', '3')).toMatch(/kernels agree.*gradients agree/s);
});

test.each([
  ['explian', 'Did you mean explain?'],
  ['explain missing.tn', 'Cannot read missing.tn'],
  ['explain typo.tn', 'typo.tn, line 4, column 25'],
  ['explain ij,jk 8x64 63x8', "'j' has size 64 in operand 0, but size 63"],
  ['explain ij,jk 8x 8x8', "'8x' is not a shape"],
  ['run dot.tn x=x.npy --out out', "'w', of shape [2], was not given"],
  ['run w.safetensors x.npy --out out', 'takes a spec or an ONNX model first'],
  ['run dot.tn X=x.npy --out out', "Did you mean 'x'?"],
  ['run dot.tn x=wide.npy --random --out out', 'axis 1 has size 3, not 2'],
  ['run dot.tn cut.npz --out out', "'cut.npz' is truncated"],
  ['run dot.tn w.safetensors --out out', "It has 'weight', and the spec takes 'x', 'w'"],
  ['run dot.tn x.npy lr=1.npz --out out', "'x' is given twice"],
  ['run dot.tn x=y.npy --random --out .', 'would overwrite the input y.npy'],
  ['run dot.tn --random --out x.npy', 'Cannot write x.npy'],
  ['run escape.tn --random --out out', 'cannot be the name of a file'],
  ['run long.tn --random --out new/out', 'its name is too long'],
  ['run dot.tn --out --random', '--out needs a folder'],
  ['run huge.tn --random --out out', 'bytes of memory'],
  ['compile typo.tn --out out', "Did you mean 'w'?"],
  ['compile spec.js --out .', 'would overwrite the input spec.js'],
  ['compile dot.tn --out out --threads 0', 'whole number from 1'],
  ['check typo.tn', 'typo.tn, line 4'],
  ['check huge.tn', 'bytes of memory'],
])('refuses: einloom %s', (args, message) => {
  new Folder(FILES).expectRefusal(args.split(' '), message);
});

test('a result does not replace a pipe', () => {
  const folder = new Folder(FILES);
  execFileSync('mkfifo', [join(folder.path, 'dot.wasm')]);
  folder.expectRefusal(['compile', 'dot.tn', '--out', '.'], 'dot.wasm: it is not a regular file');
});

test('Ctrl-C during a write leaves all the files, and nothing else', () => {
  const interrupt = `const fs = require('node:fs');
    const write = fs.writeFileSync;
    fs.writeFileSync = (...args) => (write(...args), process.kill(process.pid, 'SIGINT'));
    require('node:module').syncBuiltinESMExports();`;
  const folder = new Folder({ 'dot.tn': SPEC, 'interrupt.cjs': interrupt });
  folder.node('--require', './interrupt.cjs', join(ROOT, 'dist/cli/main.js'), 'compile', 'dot.tn', '--out', 'out');
  expect(readdirSync(join(folder.path, 'out')).sort()).toEqual(['dot.d.ts', 'dot.js', 'dot.wasm']);
});
