import { expect, test } from 'vitest';
import { einsum } from '../../../src/index.js';
import { concatenate } from '../../../src/io/bytes.js';
import { readContractionCheckpoint, writeContractionCheckpoint } from '../../../src/io/contraction-checkpoint.js';
import { bytesSource } from '../../../src/io/source.js';
import { Collector } from '../../../src/runtime/slices/collector.js';
import { SliceRunner } from '../../../src/runtime/slices/local.js';
import { localSource, runResumably } from '../../../src/runtime/slices/resumable.js';
import { restore } from '../../../src/runtime/slices/saved.js';
import { expectClose } from '../../support/tensors.js';
import { chain, inlinePool } from './support.js';

const fileOf = async (plan, state) =>
  concatenate(await writeContractionCheckpoint({ plan, operands: 'digest', state }));
const read = (bytes) => readContractionCheckpoint(bytesSource(bytes), 'run.checkpoint');

test.each([{}, { rescale: true }, { dtype: 'c64', rescale: true }, { semiring: 'log' }, { blocks: [] }])(
  'a run of %j that is stopped after every batch ends in the same bits',
  async (options) => {
    const assignment = chain(options);
    const contraction = restore(assignment.plan);
    let file: Uint8Array | undefined;
    const save = async (state) => {
      file = await fileOf(assignment.plan, state);
    };
    let result: unknown;
    let runs = 0;
    for (; !result; runs++) {
      const from = file && (await read(file)).state;
      const controller = new AbortController();
      const onProgress = ({ done }) => done > (from?.slices ?? 0) && controller.abort('stopped');
      const source = localSource(inlinePool(assignment));
      result = await runResumably(contraction, source, { from, save, onProgress, signal: controller.signal }).catch(
        (reason) => {
          expect(reason).toBe('stopped');
        },
      );
    }
    expect(runs).toBe(contraction.slicing.batchCount + 1);
    expect(result).toEqual(new SliceRunner(contraction, assignment.operands).run());
  },
);

test('a state from inside a batch, as a release with other batches would leave, counts each slice once', async () => {
  const assignment = chain();
  const contraction = restore(assignment.plan);
  const sum = new SliceRunner(contraction, assignment.operands).runBatch({ start: 0, end: 7 });
  expect(contraction.slicing.slicesOf(1)).toEqual({ start: 6, end: 12 });
  const from = { slices: 7, sum, exponents: [] };
  const result = await runResumably(contraction, localSource(inlinePool(assignment)), { from });
  expectClose(result, einsum('ij,jk,kl->il', ...assignment.operands));
});

test("a batch's failure ends the run, with all before it saved", async () => {
  const assignment = chain();
  const pool = inlinePool(assignment, async ({ start }) =>
    start === 12 ? Promise.reject(new Error('broken')) : undefined,
  );
  const saved = [];
  const save = async ({ slices }) => void saved.push(slices);
  await expect(runResumably(restore(assignment.plan), localSource(pool), { save })).rejects.toThrow('broken');
  expect(saved.at(-1)).toBe(12);
});

test('no change to a byte of a checkpoint goes unnoticed, and none crashes the reader', async () => {
  const { plan, operands } = chain();
  const contraction = restore(plan);
  const collector = new Collector(contraction);
  const runner = new SliceRunner(contraction, operands);
  for (let batch = 0; batch < 30; batch++) collector.addBatch(runner.runBatch(contraction.slicing.slicesOf(batch)));
  const bytes = await fileOf(plan, collector.state);
  expect((await read(bytes)).state).toEqual(collector.state);
  for (let at = 0; at < bytes.length; at++)
    await expect(read(bytes.with(at, bytes[at] ^ 1)), `byte ${at}`).rejects.toMatchObject({ code: 'file' });
  await expect(read(bytes.subarray(0, -1))).rejects.toThrow('damaged');
  await expect(read(await fileOf(plan, { ...collector.state, slices: 1 }))).rejects.toThrow('damaged');
  const newer = Buffer.from(Buffer.from(bytes).toString('latin1').replace('.version":"1"', '.version":"2"'), 'latin1');
  await expect(read(newer)).rejects.toThrow('format version 2, but this einloom reads up to 1');
});
