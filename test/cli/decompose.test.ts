import { expect, test } from 'vitest';
import { type Factorized, unpackFactorized } from '../../src/decompose/index.js';
import { abs, cast, einsum, less, randomUniform, tensor, toStored, where } from '../../src/index.js';
import { readTensors, writeNpy, writeNpz, writeSafetensors } from '../../src/io/index.js';
import { distance, noisy, planted, random, randomComplex } from '../decompose/helpers.js';
import { Folder } from './support.js';

const field = cast(
  noisy(
    planted('ir,jr,kr->ijk', [
      [10, 2],
      [11, 2],
      [12, 2],
    ]),
    0.01,
  ),
  'f32',
);
const weight = cast(
  planted('ir,jr->ij', [
    [24, 2],
    [31, 2],
  ]),
  'f32',
);

const command = (line: string): string[] => ['decompose', ...line.split(' ')];
const read = (folder: Folder, name: string) => readTensors(folder.read(name), { keepStored: true });

test('it prints ranks, size and error, and the output reads back whole', () => {
  const folder = new Folder({ 'field.npy': writeNpy(field) });
  const printed = folder.einloom(...command('field.npy --format tt --tolerance 0.05 --out new/out.safetensors'));
  expect(printed).toMatch(/field +\[10, 11, 12\] +\[1, 2, 2, 1\] +5.16 KiB +352 bytes +15.00x +0.009/);
  const fit = unpackFactorized(read(folder, 'new/out.safetensors')).get('field') as Factorized;
  expect(distance(fit.toTensor(), field)).toBeCloseTo(fit.error, 6);
});

test('it copies what it cannot or should not factorize, and says why', () => {
  const copied = {
    bias: random([31]),
    ids: tensor(
      [
        [1, 2],
        [3, 4],
      ],
      { dtype: 'i32' },
    ),
    noise: random([6, 6]),
    broken: tensor([
      [1, 2],
      [Number.NaN, 4],
    ]),
  };
  const bytes = writeSafetensors({ weight, half: toStored(weight, 'f16'), ...copied }, { metadata: { author: 'me' } });
  const folder = new Folder({ 'in.safetensors': bytes });
  const run = (from: string, to: string) => {
    const printed = folder.einloom(
      ...command(`${from}.safetensors --format low-rank --tolerance 0.01 --json --out ${to}.safetensors`),
    );
    return Object.fromEntries(JSON.parse(printed).tensors.map((row: { name: string }) => [row.name, row]));
  };
  expect(run('in', 'once')).toMatchObject({
    weight: { ranks: [2], bytes: 440 },
    half: { ranks: [2], bytes: 220 },
    bias: { copied: 'it is a vector or a scalar' },
    ids: { copied: 'it holds integers' },
    noise: { copied: expect.stringContaining('no smaller') },
    broken: { copied: expect.stringContaining('entry [1, 0]') },
  });
  const once = read(folder, 'once.safetensors');
  expect(Object.fromEntries(once.tensors)).toMatchObject(copied);
  expect(once.metadata.get('author')).toBe('me');

  folder.write(
    'again.safetensors',
    writeSafetensors(new Map([...once.tensors].filter(([name]) => name !== 'broken')), { metadata: once.metadata }),
  );
  expect(run('again', 'twice').weight.copied).toBe('it is factorized already');
  expect(unpackFactorized(read(folder, 'twice.safetensors')).get('half')).toEqual(unpackFactorized(once).get('half'));
});

test('it takes a rank, a ratio and a seed', () => {
  const folder = new Folder({ 'in.npz': writeNpz({ field, weight }) });
  const run = (options: string) => folder.einloom(...command(`in.npz ${options} --out out.safetensors`));
  expect(run('--format cp --rank 2 --seed 3 --max-iterations 2')).toMatch(/field .* \[2\] .* not converged/);
  expect(run('--format tt-matrix --ratio 4 --split 3')).toMatch(/copied: ttMatrix needs a matrix.*1 of 2 tensors/s);
  expect(run('--format tucker --rank 9,2,2')).toContain('ranks lowered from [9, 2, 2]');
});

test.each([
  ['--format tt --rank 2 --out ./in.safetensors', 'would overwrite the input'],
  ['--format tt --out out.safetensors', 'exactly one of --rank, --tolerance and --ratio'],
  ['--format tt --ratio 1000 --out out.safetensors', 'The best possible is 40'],
  ['--format tt --rank 0 --out out.safetensors', 'whole number from 1 up'],
  ['--format cp --rank 2 --split 2 --out out.safetensors', '--split is for'],
  ['--format tt --rank 2 --out out.npy', 'must name a safetensors file'],
])('it refuses %s', (options, message) => {
  new Folder({ 'in.safetensors': writeSafetensors({ field }) }).expectRefusal(
    command(`in.safetensors ${options}`),
    message,
  );
});

test('it writes the factors of a c128 tensor as c64, unless that breaks the tolerance', () => {
  const z = einsum('ir,jr->ij', randomComplex([20, 2], 1), randomComplex([30, 2], 2));
  const folder = new Folder({ 'z.npy': writeNpy(z) });
  const line = 'z.npy --format low-rank --out out.safetensors --tolerance';
  expect(() => folder.einloom(...command(`${line} 1e-12`))).toThrow(/only as c64/);
  folder.einloom(...command(`${line} 1e-5`));
  const fit = unpackFactorized(read(folder, 'out.safetensors')).get('z') as Factorized;
  expect(fit.error).toBeGreaterThan(1e-9);
  expect(distance(fit.toTensor(), z)).toBeLessThan(1e-6);
});

test('it fills in integers that have a mask, as those of an image', () => {
  const counts = tensor(
    [
      [1, 2, 3],
      [2, 4, 6],
      [3, 6, 0],
    ],
    { dtype: 'i32' },
  );
  const folder = new Folder({ 'counts.npy': writeNpy(counts), 'known.npy': writeNpy(counts) });
  folder.einloom(...command('counts.npy --format low-rank --rank 1 --mask known.npy --out out.safetensors'));
  const fit = unpackFactorized(read(folder, 'out.safetensors')).get('counts') as Factorized;
  expect(fit.toTensor().data[8]).toBeCloseTo(9, 4);
});

test('it fills in NaNs or masked entries on request, with factors that are not negative', () => {
  const whole = einsum('ir,jr,kr->ijk', ...[10, 11, 12].map((size) => abs(random([size, 2], size))));
  const known = less(randomUniform(whole.shape), 0.5);
  const folder = new Folder({
    'gaps.npy': writeNpy(where(known, whole, Number.NaN)),
    'known.npy': writeNpy(known),
  });
  const line = 'gaps.npy --format cp --rank 2 --non-negative --out out.safetensors';
  expect(() => folder.einloom(...command(line))).toThrow(/is NaN.*--nan-unknown/);
  for (const gaps of ['--nan-unknown', '--mask known.npy']) {
    folder.einloom(...command(`${line} ${gaps}`));
    const fit = unpackFactorized(read(folder, 'out.safetensors')).get('gaps') as Factorized;
    expect(distance(fit.toTensor(), whole)).toBeLessThan(1e-5);
    expect(fit.factors.every(({ data }) => data.every((value) => value >= 0))).toBe(true);
  }
});
