import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { checksum } from '../../src/codegen/standalone/module.js';
import { packWeights } from '../../src/codegen/standalone/weights.js';
import { checkTuning } from '../../src/codegen/wgsl/tiles.js';
import { Factorized, unpackFactorized } from '../../src/decompose/index.js';
import { einsum, plan } from '../../src/index.js';
import {
  openTensors,
  readAdapters,
  readLlama,
  readModel,
  readNpy,
  readNpz,
  readSafetensors,
  readTensors,
  writeAdapters,
  writeModel,
} from '../../src/io/index.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { signatureOf } from '../../src/ir/signature.js';
import { fit, lowRankWeight, predict, restructure } from '../../src/nn/index.js';
import { buildModule } from '../../src/runtime/standalone/build.js';
import { open } from '../../src/runtime/standalone/source.js';
import { DATA, fixture, pattern, TRAINING } from '../fixtures/cases.js';
import { CONFIG, FILE as LLAMA } from '../io/llama-support.js';
import { expectClose } from '../support/tensors.js';
import { type Dice, expectWellFormed, fuzz } from './support.js';

const FOLDER = new URL('../io/fixtures/', import.meta.url);
const filesOf = (extension: string): Uint8Array[] =>
  readdirSync(FOLDER)
    .filter((name) => name.endsWith(extension))
    .map((name) => readFileSync(new URL(name, FOLDER)));

/** A safetensors file with another JSON header. */
function withHeader(file: Buffer, change: (header) => unknown): Buffer {
  const end = 8 + file.readUInt32LE();
  const json = Buffer.from(JSON.stringify(change(JSON.parse(file.subarray(8, end).toString()))) ?? '');
  return Buffer.concat([Buffer.from(BigUint64Array.of(BigInt(json.length)).buffer), json, file.subarray(end)]);
}

/** Changes one entry of the metadata: JSON as a tree, and a spec in one of its lines. */
function withMetadata(file: Buffer, key: string, dice: Dice): Buffer {
  return withHeader(file, (header) => {
    const text = header.__metadata__[key];
    const [lines, at] = [text.split('\n'), dice.below(text.split('\n').length)];
    const changed = text.startsWith('{')
      ? JSON.stringify(dice.json(JSON.parse(text)))
      : lines.with(at, dice.text(lines[at])).join('\n');
    return { ...header, __metadata__: { ...header.__metadata__, [key]: changed } };
  });
}

const [MODEL, PACKED] = [fixture('v1/model.safetensors'), fixture('v1/decompositions.safetensors')];

test.each([
  ['.npy', (bytes) => [readNpy(bytes)]],
  ['.npz', (bytes) => readNpz(bytes).values()],
  ['.safetensors', (bytes) => readSafetensors(bytes).tensors.values()],
])('a %s file with damaged bytes is read or refused', (extension, read) => {
  const files = filesOf(extension);
  return fuzz(
    600,
    (dice) => dice.bytes(dice.pick(files)),
    (bytes) => [...read(bytes)].forEach(expectWellFormed),
  );
});

test('so is a safetensors file with a changed header', () =>
  fuzz(
    500,
    (dice) =>
      dice.below(2) ? withHeader(PACKED, (header) => dice.json(header)) : withMetadata(MODEL, 'einloom.stored', dice),
    (bytes) => [...readTensors(bytes).tensors.values()].forEach(expectWellFormed),
  ));

test('so is a sharded checkpoint with a changed index', () => {
  const index = { metadata: { total_size: 4 }, weight_map: { F32: 'a', BF16: 'b' } };
  const shard = readFileSync(new URL('types.safetensors', FOLDER));
  return fuzz(
    200,
    (dice) =>
      dice.below(2)
        ? Buffer.from(JSON.stringify(dice.json(index)) ?? '')
        : dice.bytes(Buffer.from(JSON.stringify(index))),
    async (bytes) => {
      const file = await openTensors(bytes, { shards: () => shard });
      for (const name of file.names) expectWellFormed(await file.read(name));
    },
  );
});

test('a changed decomposition is refused, or can be described and rebuilt', () =>
  fuzz(
    200,
    (dice) => withMetadata(PACKED, 'einloom.factorized', dice),
    (bytes) => {
      for (const value of unpackFactorized(readTensors(bytes, { keepStored: true })).values()) {
        if (value instanceof Factorized) expect(value.bytes).toBeGreaterThan(0);
        if (value.shape.every((size) => size < 100)) expectWellFormed(einsum('...->...', value));
      }
    },
  ));

test('a changed model is refused, or can be saved, run, trained and restructured', () => {
  const uses = [
    (model) => readModel(writeModel(model)).count(),
    (model) => predict(model, DATA),
    (model) => fit(model, DATA, { ...TRAINING, backend: 'reference' }),
    (model) => restructure(model, { [model.layers[0]?.name]: lowRankWeight({ rank: 1 }) }, { project: false }),
  ];
  return fuzz(
    40,
    (dice) => ({
      use: dice.below(uses.length),
      text: withMetadata(MODEL, dice.pick(['einloom.model', 'einloom.model.spec']), dice).toString('latin1'),
    }),
    ({ use, text }) => uses[use](readModel(Buffer.from(text, 'latin1'))),
  );
});

test('changed adapters are refused, or give a model that can be saved', () => {
  const base = readModel(fixture('adapters-v1/base.safetensors'));
  const file = fixture('adapters-v1/adapters.safetensors');
  const changes = [
    (dice) => withMetadata(file, 'einloom.adapters', dice),
    (dice) => withHeader(file, (header) => dice.json(header)),
    (dice) => dice.bytes(file),
  ];
  return fuzz(
    300,
    (dice) => dice.pick(changes)(dice),
    async (bytes) => writeAdapters(await readAdapters(base, bytes)),
  );
});

test('a Llama with changed settings or a changed header is read or refused', () => {
  const scaling = { factor: 8, low_freq_factor: 1, high_freq_factor: 4, original_max_position_embeddings: 32 };
  const config = { ...CONFIG, head_dim: 4, rope_scaling: { rope_type: 'llama3', ...scaling } };
  return fuzz(
    150,
    (dice) =>
      dice.below(3)
        ? { file: LLAMA, settings: dice.json(config) }
        : { file: withHeader(Buffer.from(LLAMA), (header) => dice.json(header)), settings: config },
    ({ file, settings }) => readLlama(file, { config: Buffer.from(JSON.stringify(settings) ?? '') }),
  );
});

test("a module's weights are refused unless they are the same bytes", () => {
  const signature = signatureOf(parseSpec('param a[3], b[2]: f64\noutput y = a'));
  const [source, weights] = [
    Uint8Array.of(0),
    packWeights(signature.param, [pattern([3]).data, pattern([2], 'f64').data]),
  ];
  const description = { signature, checksums: { source: checksum(source), weights: checksum(weights) } };
  return fuzz(
    300,
    (dice) => dice.bytes(weights),
    async (bytes) => {
      await open(description, {}, { source, weights: bytes });
      expect(bytes).toEqual(weights);
    },
  );
});

test('a changed plan is refused, or gives the same result', () => {
  const shapes = [
    [8, 40],
    [40, 40],
    [40, 8],
  ];
  const saved = plan('ij,jk,kl->il', shapes, { memoryLimit: 6000 }).toJSON();
  const operands = shapes.map((shape) => pattern(shape));
  const expected = einsum(saved.expression, ...operands);
  return fuzz(
    150,
    (dice) => JSON.parse(JSON.stringify(dice.json(saved)) ?? 'null'),
    (changed) => {
      const result = plan(changed).runSync(operands);
      if (changed.expression === saved.expression) expectClose(result, expected);
    },
  );
});

test('a changed tuning is refused, or gives a shader of a sensible size', () => {
  const program = parseSpec('dim i = 64, j = i, k = i\ninput a[i, j], b[j, k]\noutput c[i, k] = a[i, j] * b[j, k]');
  const tuning = { version: 1, tiles: { '1x64x64x64': { threads: [8, 8], each: [4, 4], depth: 8 } } };
  return fuzz(
    100,
    (dice) => JSON.parse(JSON.stringify(dice.json(tuning)) ?? 'null'),
    (changed) => {
      const { code } = buildModule(program, { target: 'wgsl', tuning: checkTuning(changed) }, () => '');
      expect(Buffer.from(code).toString()).not.toMatch(/undefined|NaN|null|\d\.\d+u/);
      expect(code.length).toBeLessThan(100_000);
    },
  );
});
