/**
 * Computes batches for the coordinators of a Redis server. A worker serves one run until that ends, so it fetches the
 * operands once and holds one contraction's memory. The arithmetic is on other threads, which leaves this one free to
 * renew the locks of its jobs however long a slice takes.
 */

import { EinloomError } from '../../../base/errors.js';
import { formatCount } from '../../../base/units.js';
import type { BackendOptions } from '../../eager.js';
import type { Contraction } from '../contraction.js';
import { type Assignment, type BatchPool, unlessAborted } from '../resumable.js';
import { type Connection, inTime, sleep } from './connection.js';
import { checkedBatch, encodePart, Run } from './run.js';

type QueueJob = import('bullmq').Job;

/** `backend` and `threads` take the place of the coordinator's. */
export interface WorkerOptions extends BackendOptions {
  /** What errors call this worker. */
  readonly name: string;
  openPool(assignment: Assignment): BatchPool;
  /** Stops the worker. The batches under way go back to the queue. */
  readonly signal: AbortSignal;
}

/** How often to look for a run, or whether the present one has ended. */
const POLL_MS = 100;
/** A job whose lock has not been renewed for this long goes to another worker. */
const LOCK_MS = 10_000;
/** BullMQ's wait after a command has failed for want of a connection. */
const RETRY_MS = 500;

/** A run that this worker can compute, or the reason why it cannot. */
type PreparedRun =
  { contraction: Contraction; pool: BatchPool; refusal?: undefined } | { refusal: EinloomError; pool?: undefined };

async function prepare(run: Run, { backend, threads, openPool }: WorkerOptions): Promise<PreparedRun | undefined> {
  try {
    const found = await run.fetch();
    if (!found) return undefined;
    const { assignment, contraction } = found;
    const own = { backend: backend ?? assignment.backend, threads: threads ?? assignment.threads };
    return { contraction, pool: openPool({ ...assignment, ...own }) };
  } catch (error) {
    if (error instanceof EinloomError) return { refusal: error };
    throw error;
  }
}

async function serveRun(connection: Connection, run: Run, options: WorkerOptions): Promise<void> {
  const { name, signal } = options;
  const { Worker, UnrecoverableError, WaitingError } = connection.bullmq;
  const prepared = await unlessAborted(prepare(run, options), signal);
  if (!prepared) return;
  let isLeaving = false;
  let batches = 0;

  const compute = async (job: QueueJob, token?: string): Promise<unknown> => {
    try {
      if (prepared.refusal) throw prepared.refusal;
      const part = await prepared.pool.compute(checkedBatch(job.data, prepared.contraction));
      batches++;
      return encodePart(part);
    } catch (error) {
      if (isLeaving) {
        await job.moveToWait(token);
        throw new WaitingError();
      }
      // The coordinator shows this. Only the failure of a thread could go better on another attempt.
      const message = `Worker ${name}: ${(error as Error).message}`;
      throw (error as EinloomError).code === 'device' ? new Error(message) : new UnrecoverableError(message);
    }
  };

  connection.notify(
    prepared.refusal ? `Refusing job ${run.name}. ${prepared.refusal.message}` : `Working on job ${run.name}.`,
  );
  const worker = new Worker(run.name, compute, {
    ...run.queueOptions,
    concurrency: prepared.pool?.size ?? 1,
    lockDuration: LOCK_MS,
    runRetryDelay: RETRY_MS,
    skipStalledCheck: true,
  });
  // It reports lost connections, and results that nobody wants any more. The coordinator makes up for both.
  worker.on('error', () => {});
  try {
    while (await unlessAborted(run.isPublished(), signal)) await sleep(POLL_MS);
  } finally {
    isLeaving = true;
    await Promise.all([inTime(worker.close()), prepared.pool?.close()]);
    connection.notify(`Left job ${run.name}. Batches computed: ${formatCount(batches)}.`);
  }
}

/** Serves one run after another, until the signal is aborted. */
export async function serve(connection: Connection, options: WorkerOptions): Promise<void> {
  const { signal } = options;
  try {
    for (;;) {
      const runs = await unlessAborted(Run.list(connection), signal);
      // By chance, so that workers spread over the runs.
      if (runs.length > 0) await serveRun(connection, runs[Math.floor(Math.random() * runs.length)], options);
      await sleep(POLL_MS);
    }
  } catch (error) {
    if (!signal.aborted) throw connection.explain(error);
  }
}
