/** A thread of `batch-pool.ts`. It answers each batch that it is sent with the part, or with an error. */
import { parentPort, workerData } from 'node:worker_threads';
import { EinloomError, type ErrorCode } from '../base/errors.js';
import type { ScaledTensor } from '../runtime/rescale.js';
import { SliceRunner } from '../runtime/slices/local.js';
import type { Assignment } from '../runtime/slices/resumable.js';
import { restore } from '../runtime/slices/saved.js';
import type { SliceRange } from '../runtime/slices/slicing.js';

export type ThreadReply = { part: ScaledTensor } | { code: ErrorCode; message: string };

const { plan, operands, backend, threads }: Assignment = workerData;
let runner: SliceRunner | undefined;

function replyTo(batch: SliceRange): ThreadReply {
  try {
    runner ??= new SliceRunner(restore(plan), operands, { backend, threads });
    return { part: runner.runBatch(batch) };
  } catch (error) {
    if (!(error instanceof EinloomError)) throw error;
    return { code: error.code, message: error.message };
  }
}

parentPort?.on('message', (batch: SliceRange) => parentPort?.postMessage(replyTo(batch)));
