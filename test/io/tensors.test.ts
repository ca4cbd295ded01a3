import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';
import { expect, test } from 'vitest';
import { EinloomError, tensor, toStored } from '../../src/index.js';
import { readTensors, writeSafetensors } from '../../src/io/index.js';
import { expectRefusal, fixture } from './support.js';

const namesIn = (bytes: Uint8Array, name?: string) => [...readTensors(bytes, { name }).tensors.keys()];

test('goes by content, not by name', () => {
  expect(namesIn(fixture('f4.npy'))).toEqual(['arr_0']);
  expect(namesIn(fixture('f4.npy'), 'data/layer.0.npz')).toEqual(['layer.0']);
  expect(namesIn(fixture('archive.npz'), 'a.npy')).toEqual(['x']);
  expect(namesIn(fixture('types.safetensors'), 'a.npy')).toContain('BF16');
});

test.each([
  ['is empty', Uint8Array.of()],
  ['Python pickle', Uint8Array.of(0x80, 4, 0x4e, 0x2e)],
  ['Git LFS pointer', Buffer.from('version https://git-lfs.github.com/spec/v1\n')],
  ['gzip', gzipSync(fixture('f4.npy'))],
  ['is not a .npy, .npz or safetensors file', Buffer.from('1,2,3\n')],
])('says what else a file is: %s', (message, bytes) => {
  expectRefusal((options) => readTensors(bytes, options), message);
});

const FILES = {
  ...Object.fromEntries(
    ['stored.npz', 'deflated.npz', 'zip64.npz', 'types.safetensors'].map((name) => [name, fixture(name)]),
  ),
  'scaled i4': writeSafetensors({ w: { ...toStored(tensor([[1, 2, 3]]), 'i4'), scale: tensor([[2]]) } }),
};

test.each(Object.entries(FILES))('%s is refused when cut anywhere', (_, bytes) => {
  for (let length = 0; length < bytes.length; length++) {
    expect(() => readTensors(bytes.subarray(0, length))).toThrow(EinloomError);
  }
});

test('bundles for a browser, and the readers of tensors leave the engine out', async () => {
  const options = { bundle: true, platform: 'browser', format: 'esm', write: false } as const;
  expect((await build({ ...options, entryPoints: ['src/io/index.ts'] })).errors).toEqual([]);
  const contents = "export { readTensors } from './src/io/index.ts';";
  const bundle = await build({ ...options, stdin: { contents, resolveDir: process.cwd() } });
  expect(bundle.outputFiles[0].text).not.toMatch(/["']node:|worker_threads|WebAssembly/);
});
