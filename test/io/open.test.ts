import { closeSync, mkdirSync, openSync, rmSync, symlinkSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { zipSync } from 'fflate';
import { expect, test } from 'vitest';
import { dim, randomNormal, tensor, toStored } from '../../src/index.js';
import {
  openTensors,
  readModel,
  readNpy,
  readTensors,
  writeModel,
  writeNpy,
  writeNpz,
  writeSafetensors,
} from '../../src/io/index.js';
import { createModel } from '../../src/nn/index.js';
import { Folder } from '../cli/support.js';
import { cached, fixture, headerOf, withComplex } from './support.js';

const x = tensor([1, 2]);
const w = tensor([3, 4]);
const SPEC = 'dim i = 2\ninput x[i]\nparam w[i]\noutput y[i] = x[i] * w[i]\n';
const INDEX = 'model.safetensors.index.json';
const indexOf = (places: object): string => JSON.stringify({ metadata: { total_size: 16 }, weight_map: places });
const CHECKPOINT = {
  [INDEX]: indexOf({ x: 'a.safetensors', w: 'b.safetensors', phase: 'b.safetensors', far: 'absent.safetensors' }),
  'a.safetensors': writeSafetensors({ x }),
  'b.safetensors': withComplex(writeSafetensors({ w })),
};
const readFrom = async (source, name: string, options?) => (await openTensors(source, options)).read(name);

test.each(['f4.npy', 'stored.npz', 'deflated.npz', 'zip64.npz', 'types.safetensors'])(
  '%s is the same from every kind of source',
  async (name) => {
    const bytes = fixture(name);
    const { tensors, metadata } = readTensors(bytes, { name });
    const path = join(new Folder({ [name]: bytes }).path, name);
    const ranges = { length: bytes.length, read: async (start, end) => bytes.slice(start, end) };
    for (const source of [bytes, new Blob([bytes]), ranges, path, pathToFileURL(path)]) {
      const file = await openTensors(source, { name });
      expect([file.names, file.metadata]).toEqual([[...tensors.keys()], metadata]);
      expect(await Promise.all(file.names.map(file.read))).toEqual([...tensors.values()]);
    }
  },
);

test.each([writeSafetensors, writeNpz])('of a file from %o, only what is asked for is read', async (write) => {
  const large = randomNormal([250_000]);
  const bytes = write({ before: large, x, after: large });
  let count = 0;
  const read = (start: number, end: number): Uint8Array => {
    count += end - start;
    return bytes.subarray(start, end);
  };
  expect(await readFrom({ length: bytes.length, read }, 'x')).toEqual(x);
  // The directory of a zip archive is looked for in its last 64 KiB.
  expect(count).toBeLessThan(70_000);
});

test('a stored tensor brings its scale, and damage to one array spares the others', async () => {
  const stored = { ...toStored(x, 'i4'), scale: tensor(0.5) };
  expect(await readFrom(writeSafetensors({ stored }), 'stored', { keepStored: true })).toEqual(stored);
  const damaged = writeNpz({ w, x }).with(165, 9);
  expect(await readFrom(damaged, 'x')).toEqual(x);
  await expect(readFrom(damaged, 'w')).rejects.toThrow('checksum is wrong');
});

test.skipIf(process.platform === 'win32')('a tensor is found beyond the first 4 GiB of a sparse file', async () => {
  const gap = 5e9;
  const header = headerOf({
    unused: { dtype: 'BF16', shape: [gap / 2], data_offsets: [0, gap] },
    x: { dtype: 'F32', shape: [2], data_offsets: [gap, gap + 8] },
  });
  const folder = new Folder({ 'big.safetensors': header, 'p.tn': SPEC, 'w.npy': writeNpy(w) });
  const path = join(folder.path, 'big.safetensors');
  const file = openSync(path, 'r+');
  writeSync(file, x.data, 0, 8, header.length + gap);
  closeSync(file);
  expect(await readFrom(path, 'x')).toEqual(x);
  folder.einloom('run', 'p.tn', 'big.safetensors', 'w.npy', '--out', '.');
  expect(readNpy(folder.read('y.npy'))).toEqual(tensor([3, 8]));
});

test('a checkpoint opens by its index or its folder, in the Hugging Face cache too', async () => {
  const folder = new Folder({ ...CHECKPOINT, 'p.tn': SPEC });
  const cache = join(folder.path, 'cache');
  const snapshot = cached(cache, CHECKPOINT);
  mkdirSync(join(cache, 'snapshots', 'older'));
  await expect(openTensors(cache)).rejects.toThrow('has no main revision');
  mkdirSync(join(cache, 'refs'));
  folder.write('cache/refs/main', 'abc');
  for (const path of [join(folder.path, INDEX), folder.path, join(snapshot, INDEX), snapshot, cache]) {
    const file = await openTensors(path);
    expect(file.names).toEqual(['x', 'w', 'phase', 'far']);
    expect([await file.read('x'), await file.read('w')]).toEqual([x, w]);
    await expect(file.read('far')).rejects.toThrow("'absent.safetensors', which is not beside it");
  }
  folder.einloom('run', 'p.tn', snapshot, '--out', '.');
  expect(readNpy(folder.read('y.npy'))).toEqual(tensor([3, 8]));
});

test('without a disk, each shard is asked for when it is first needed', async () => {
  const asked: string[] = [];
  const shards = async (location: string) => asked.push(location) && new Blob([CHECKPOINT[location]]);
  const index = new Blob([Buffer.from(`\ufeff${CHECKPOINT[INDEX]}`, 'utf16le')]);
  const file = await openTensors(index, { shards: shards as never });
  expect(await file.read('w')).toEqual(w);
  await expect(file.read('phase')).rejects.toThrow("'b.safetensors: phase' has the type 'C32'");
  await expect(file.read('phases')).rejects.toThrow("Did you mean 'phase'?");
  expect(asked).toEqual(['b.safetensors']);
  await expect(openTensors(index)).rejects.toThrow('the option `shards`');
});

test('an index cannot lead out of its folder', async () => {
  const folder = new Folder({ outside: writeSafetensors({ x }) });
  const outside = join(folder.path, 'outside');
  const places = { up: '../../../outside', root: outside, back: '..\\outside', x: 'link' };
  const snapshot = cached(join(folder.path, 'cache'), { [INDEX]: indexOf(places) });
  symlinkSync(outside, join(snapshot, 'link'));
  for (const name of ['up', 'root', 'back'])
    await expect(readFrom(snapshot, name)).rejects.toThrow('not a path inside');
  await expect(readFrom(snapshot, 'x')).rejects.toThrow('a link that leaves');
});

test('says what is wrong with a source', async () => {
  const folder = new Folder({
    ...CHECKPOINT,
    'cut.json': '// note\n{"weight',
    'self.json': indexOf({ x: 'self.json' }),
  });
  const file = await openTensors(join(folder.path, 'a.safetensors'));
  folder.write('a.safetensors', writeSafetensors({ w, x }));
  await expect(file.read('x')).rejects.toThrow('has changed since it was opened');
  rmSync(join(folder.path, INDEX));
  for (const [source, message] of [
    [folder.path, "several checkpoints. Name one of 'a.safetensors', 'b.safetensors'"],
    [new Folder().path, 'a folder without a .safetensors file'],
    [join(folder.path, 'package.json'), "no 'weight_map'"],
    [join(folder.path, 'cut.json'), 'is not JSON'],
    [join(folder.path, 'self.json'), 'is JSON'],
    [join(folder.path, 'absent'), 'there is no such file'],
    [{ length: 100, read: () => new Uint8Array(7) }, 'gave 7 bytes when it was asked for the 100'],
    [7, 'must be a Uint8Array, a Blob'],
  ]) {
    await expect(readFrom(source, 'x')).rejects.toThrow(message);
  }
});

test('a spec in a legacy code page is refused as that', () => {
  const folder = new Folder({ 'p.tn': Buffer.from('input größe[2]\noutput y = größe', 'latin1') });
  folder.expectRefusal(['explain', 'p.tn'], 'p.tn is not in UTF-8');
});

test('a saved model opens with a tensor that is none of its own', () => {
  const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 2 }) }), {
    inputs: { x: [dim('n', 1), 2] },
  });
  expect(readModel(withComplex(writeModel(model))).parameters).toEqual(model.parameters);
});

test('decompose copies what it cannot read from safetensors, and names what it leaves out of an archive', () => {
  const matrix = randomNormal([8, 8]);
  const folder = new Folder({
    [INDEX]: indexOf({ matrix: 'a.safetensors', phase: 'a.safetensors' }),
    'a.safetensors': withComplex(writeSafetensors({ matrix })),
    'm.npz': zipSync({ 'matrix.npy': writeNpy(matrix), 'labels.npy': fixture('object.npy') }),
  });
  const options = ['--format', 'low-rank', '--rank', '1', '--out'];
  folder.expectRefusal(['decompose', '.', ...options, 'a.safetensors'], 'would overwrite the input');
  expect(folder.einloom('decompose', '.', ...options, 'out.safetensors')).toMatch(/phase .* copied/);
  const written = folder.read('out.safetensors');
  const base = 8 + written.readUInt32LE();
  const { dtype, data_offsets: offsets } = JSON.parse(written.toString('utf8', 8, base)).phase;
  expect([dtype, ...[0, 4].map((at) => written.readFloatLE(base + offsets[0] + at))]).toEqual(['C32', 3, 4]);
  expect(folder.einloom('decompose', 'm.npz', ...options, 'out.safetensors')).toContain(
    "Left out: 'm.npz: labels.npy'",
  );
});
