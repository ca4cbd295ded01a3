/**
 * Runs that can be stopped and taken up again. A *source* computes the batches, on this machine's threads or on a
 * queue's workers, and gives their parts in order. So all that a run has done is one `CollectorState`, whatever was
 * still under way, and every source ends in the same bits.
 */

import { arrayLength, complexTypeOf, isComplexType } from '../../base/dtype.js';
import type { ProgressOptions } from '../../base/progress.js';
import { elementCount, type Tensor, type TensorData, tensorOf, typeOfTensor } from '../../base/tensor.js';
import type { BackendOptions } from '../eager.js';
import type { ScaledTensor } from '../rescale.js';
import { Collector, type CollectorState } from './collector.js';
import type { Contraction } from './contraction.js';
import { digestOf } from './digest.js';
import type { SavedPlan } from './saved.js';
import { blockShape, type SliceRange } from './slicing.js';

/** All that it takes to compute any batch, as plain data. */
export interface Assignment extends BackendOptions {
  readonly plan: SavedPlan;
  readonly operands: readonly Tensor[];
}

/** Computes the batches of one assignment without blocking the caller's thread. */
export interface BatchPool {
  /** How many batches it computes at once. */
  readonly size: number;
  compute(batch: SliceRange): Promise<ScaledTensor>;
  /** Stops at once. The batches that were under way are rejected. */
  close(): Promise<void>;
}

/** Gives the part of each of these batches, in their order. It may take batches ahead of their turn. */
export type PartSource = (batches: Iterable<SliceRange>, signal?: AbortSignal) => AsyncIterable<ScaledTensor>;

export interface ResumableOptions extends ProgressOptions {
  /** What an earlier run saved. */
  readonly from?: CollectorState;
  /** Called at the start, from time to time, and at any end. The state is valid until the call settles. */
  save?(state: CollectorState): Promise<void>;
}

const MIN_SAVE_INTERVAL_MS = 1000;
/** A state that is slow to save is saved less often, so that this is the most of a run's time that it takes. */
const MAX_SAVING_SHARE = 0.05;
/** Each of a pool's threads has a batch in hand while it computes another. */
const BATCHES_PER_THREAD = 2;

/** Tells one list of operands from any other of the same shapes. */
export function operandDigest(operands: readonly Tensor[]): Promise<string> {
  const arrays = operands.map(({ data }) => data);
  return digestOf(operands.map(typeOfTensor), arrays);
}

/** The shape of the block of the result that a slice adds to. */
function partShape({ source, slicing, isSliced }: Contraction, slice: number): number[] {
  return isSliced ? blockShape(source.node.result, slicing.rangesOf(slice)) : [...(source.node.shape as number[])];
}

/** The length of the array that holds such a block. */
export const partLength = (contraction: Contraction, slice: number): number =>
  arrayLength(contraction.source.job.dtype, elementCount(partShape(contraction, slice)));

/** A part for that block, from numbers that were stored or sent. Undefined if they cannot be one. */
export function partFrom(
  contraction: Contraction,
  slice: number,
  data: TensorData,
  exponent: unknown,
): ScaledTensor | undefined {
  if (data instanceof Int32Array || data.length !== partLength(contraction, slice)) return undefined;
  if (!Number.isSafeInteger(exponent)) return undefined;
  const precision = data instanceof Float32Array ? 'f32' : 'f64';
  const dtype = isComplexType(contraction.source.job.dtype) ? complexTypeOf(precision) : precision;
  return { ...tensorOf(dtype, data, partShape(contraction, slice)), exponent: exponent as number };
}

/** Settles as `work` does, or is rejected as soon as the signal is aborted. */
export function unlessAborted<T>(work: Promise<T>, signal?: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal?.reason);
    if (signal?.aborted) abort();
    signal?.addEventListener('abort', abort);
    work.then(resolve, reject).finally(() => signal?.removeEventListener('abort', abort));
  });
}

/** Computes the parts on this machine. */
export function localSource(pool: BatchPool): PartSource {
  return async function* (batches, signal) {
    const pending: Promise<ScaledTensor>[] = [];
    const oldest = (): Promise<ScaledTensor> => unlessAborted(pending.shift() as Promise<ScaledTensor>, signal);
    try {
      for (const batch of batches) {
        const part = pool.compute(batch);
        // A failure is thrown when its turn comes, and must not count as unhandled before.
        part.catch(() => {});
        pending.push(part);
        if (pending.length >= BATCHES_PER_THREAD * pool.size) yield await oldest();
      }
      while (pending.length > 0) yield await oldest();
    } finally {
      await pool.close();
    }
  };
}

/** The result of a contraction. Progress is counted in slices, those of earlier runs included. */
export async function runResumably(
  contraction: Contraction,
  source: PartSource,
  { from, save, signal, onProgress }: ResumableOptions = {},
): Promise<ScaledTensor> {
  const { slicing } = contraction;
  const collector = new Collector(contraction, from);
  const report = (): void => onProgress?.({ done: collector.state.slices, total: slicing.sliceCount });
  let due = 0;
  const saveNow = async (): Promise<void> => {
    const start = performance.now();
    await save?.(collector.state);
    const end = performance.now();
    due = end + Math.max(MIN_SAVE_INTERVAL_MS, (end - start) / MAX_SAVING_SHARE);
  };
  await saveNow();
  report();
  try {
    for await (const part of source(slicing.batchesFrom(collector.state.slices), signal)) {
      collector.addBatch(part);
      report();
      if (performance.now() >= due) await saveNow();
      signal?.throwIfAborted();
    }
  } finally {
    await saveNow();
  }
  return collector.finish();
}
