import { describe, expect, it } from 'vitest';
import { quantize } from '../../src/decompose/index.js';
import { dim, ones } from '../../src/index.js';
import {
  readAdapters,
  readModel,
  readSafetensors,
  writeAdapters,
  writeModel,
  writeSafetensors,
} from '../../src/io/index.js';
import {
  createModel,
  denseWeight,
  fit,
  freezeExceptAdapters,
  hiraWeight,
  loraWeight,
  restructure,
  squaredError,
  teraWeight,
  veraWeight,
} from '../../src/nn/index.js';
import { shaken } from '../nn/support.js';
import { expectRefusal, noise } from '../support/tensors.js';

const NAMES = ['a', 'b', 'c', 'd'];
const modelOf = (names = NAMES, outputs = 6) =>
  createModel(({ x }, net) => ({ y: names.reduce((y, name) => net.dense(name, y, { outputs }), x) }), {
    inputs: { x: [dim('n', 3), 6] },
  });

const BASE = modelOf();
const STRUCTURES = {
  a: loraWeight({ rank: 2 }),
  b: hiraWeight({ rank: 1 }),
  c: veraWeight({ rank: 3 }),
  d: teraWeight(),
};
const tune = async (model, structures, seed = 5) =>
  shaken(freezeExceptAdapters(await restructure(model, structures, { seed })));
const TUNED = await tune(BASE, STRUCTURES);
const FILE = writeAdapters(TUNED);

function changed(change: (file) => unknown): Uint8Array {
  const file = readSafetensors(FILE);
  change(file);
  return writeSafetensors(file.tensors, { metadata: file.metadata });
}

describe('a file of adapters', () => {
  it('holds only what trained, and restores every parameter', async () => {
    const trained = Object.keys(TUNED.parameters).filter((name) => !TUNED.frozen.includes(name));
    expect([...readSafetensors(FILE).tensors.keys()].sort()).toEqual(trained.sort());
    const loaded = await readAdapters(BASE, FILE);
    expect(loaded.parameters).toEqual(TUNED.parameters);
    expect([loaded.spec, loaded.frozen]).toEqual([TUNED.spec, TUNED.frozen]);
    expect(writeAdapters(loaded)).toEqual(FILE);
    expect(writeAdapters(readModel(writeModel(TUNED)))).toEqual(FILE);
  });

  it('restores adapters that lie on each other, or were drawn from several seeds', async () => {
    const twice = await tune(await tune(BASE, { a: loraWeight({ rank: 1 }) }), { a: teraWeight(), b: teraWeight() }, 9);
    expect((await readAdapters(BASE, writeAdapters(twice))).parameters).toEqual(twice.parameters);
  });

  it('goes on a compressed base, which stays so', async () => {
    const weight = quantize(BASE.weight('a'));
    const { parameters } = await readAdapters(
      await restructure(BASE, { a: denseWeight(weight) }, { project: false }),
      FILE,
    );
    expect(parameters['a.weight']).toEqual(weight);
    expect(parameters['a.adapter.up']).toEqual(TUNED.parameters['a.adapter.up']);
  });

  it('is refused by a base that does not fit', async () => {
    await expectRefusal(() => readAdapters(modelOf(['a', 'b']), FILE), 'name', /another model.*'c'/);
    await expectRefusal(() => readAdapters(modelOf(NAMES, 4), FILE), 'shape', /'a' as dense \[6, 6\].*\[6, 4\]/);
    await expectRefusal(() => readAdapters(TUNED, FILE), 'argument', /adapter on 'a' already/);
  });

  it.each([
    [({ tensors }) => tensors.delete('d.adapter.scale0'), /lacks 'd.adapter.scale0'/],
    [({ tensors }) => tensors.set('a.bias', ones([6])), /'a.bias', which are no adapters/],
    [({ tensors }) => tensors.set('a.base', ones([6, 6])), /'a.base', which are no adapters/],
    [({ tensors }) => tensors.set('a.adapter.up', ones([2, 5])), /damaged.*a.adapter.up/],
    [({ metadata }) => metadata.set('einloom.adapters.version', '2'), /version 2.*Update/],
    [({ metadata }) => metadata.clear(), /not a file that writeAdapters wrote/],
  ])('is refused when it is damaged (%#)', (change, message) =>
    expectRefusal(() => readAdapters(BASE, changed(change)), 'file', message),
  );

  it('is not written if that would lose training', async () => {
    await expectRefusal(() => writeAdapters(BASE), 'argument', /no adapters/);
    const unfrozen = await restructure(modelOf(['a']), { a: STRUCTURES.a });
    const options = { loss: ({ x, y }) => squaredError(y, x), backend: 'reference' } as const;
    const { model } = await fit(unfrozen, { x: noise([3, 6]) }, options);
    await expectRefusal(() => writeAdapters(model), 'argument', /also trained 'a.bias'/);
  });
});
