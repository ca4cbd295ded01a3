/**
 * Hands out the batches of a contraction as the jobs of a BullMQ queue, and gives their parts in order.
 *
 * Only a *window* of batches, from the oldest whose part is not yet added, is out at any time. That bounds both the
 * queue and the parts that wait for their turn. The coordinator's memory is the only record that counts: each round
 * compares Redis with it, and adds again whatever is missing. So a lost job, a lost connection and a Redis that
 * restarts empty are all the same case, and a part that arrives twice is dropped.
 */

import { EinloomError } from '../../../base/errors.js';
import { formatBytes } from '../../../base/units.js';
import type { ScaledTensor } from '../../rescale.js';
import type { Contraction } from '../contraction.js';
import { digestOf } from '../digest.js';
import { type Assignment, operandDigest, type PartSource, partLength, unlessAborted } from '../resumable.js';
import type { SliceRange } from '../slicing.js';
import { type Connection, inTime, sleep } from './connection.js';
import { decodePart, type Queue, type QueueWorker, Run } from './run.js';

/** The most batches in the window. Those after a killed worker's batch keep the others busy until it is noticed. */
export const MAX_WINDOW = 1024;
/** The window is shorter if its parts would take more than this. No one part may, since Redis limits a value's size. */
const MAX_WINDOW_BYTES = 2 ** 28;
/** The wait between rounds grows from the least to the most, which leaves the processor to any workers beside it. */
const MIN_POLL_MS = 20;
const MAX_POLL_MS = 200;
/** It is the least again after a round that brings this share of the window, which could otherwise run dry. */
const HURRY_SHARE = 0.1;
/** How often to look for jobs whose worker has died, and at the length of an outage. */
const CHECK_MS = 1000;
/** A run fails when Redis has been out of reach for this long. */
const MAX_OUTAGE_MS = 60_000;
/** It says so if no worker has come by this time. */
const NOTICE_MS = 3000;
/** A batch that fails, as when a worker runs out of memory, is tried again a few times. */
const RETRIES = { attempts: 3, backoff: { type: 'fixed', delay: 500 } };
/** A batch whose worker has died more often than this fails, since it is likely the cause. */
const MAX_STALLS = 10;
/** The hexadecimal digits of each half of a run's name. */
const NAME_DIGITS = 16;

/** BullMQ ignores a job whose id it already has, so adding one twice is harmless. */
const jobIdOf = ({ start }: SliceRange): string => `slice-${start}`;

function windowSize(contraction: Contraction): number {
  const bytes = Float64Array.BYTES_PER_ELEMENT * partLength(contraction, 0);
  if (bytes <= MAX_WINDOW_BYTES) return Math.min(MAX_WINDOW, Math.floor(MAX_WINDOW_BYTES / bytes));
  const problem = `Each batch gives up to ${formatBytes(bytes)}, but a queue carries at most ${formatBytes(MAX_WINDOW_BYTES)}`;
  throw new EinloomError('limit', `${problem}. Plan with a lower memory limit, which cuts the result into blocks.`);
}

class Coordinator {
  /** The batches that are out, in order and by job id, each with its part once that has come. */
  private readonly window = new Map<string, { batch: SliceRange; part?: ScaledTensor }>();
  private readonly queue: Queue;
  /** It takes no jobs, and only puts back those of dead workers. Workers would write to a queue that is gone. */
  private readonly stallChecker: QueueWorker;
  private lastRound?: Promise<number>;
  private hasWorkers = false;

  constructor(
    private readonly connection: Connection,
    run: Run,
    private readonly contraction: Contraction,
    private readonly publish: () => Promise<void>,
  ) {
    this.queue = run.openQueue();
    const options = { ...run.queueOptions, autorun: false, stalledInterval: CHECK_MS, maxStalledCount: MAX_STALLS };
    this.stallChecker = new connection.bullmq.Worker(run.name, null, options).on('error', () => {});
  }

  async *parts(batches: Iterator<SliceRange>, size: number, signal: AbortSignal): AsyncGenerator<ScaledTensor> {
    const notice = setTimeout(() => {
      if (!this.hasWorkers)
        this.connection.notify('No worker is free for this job yet. Start some with: einloom worker --queue URL');
    }, NOTICE_MS);
    try {
      await unlessAborted(this.stallChecker.startStalledCheckTimer(), signal);
      let wait = MIN_POLL_MS;
      for (let fresh = this.widen(batches, size); this.window.size > 0; fresh = this.widen(batches, size)) {
        this.lastRound = this.round(fresh);
        const arrivals = await unlessAborted(this.lastRound, signal);
        for (const [id, { part }] of this.window) {
          if (!part) break;
          this.window.delete(id);
          yield part;
        }
        wait = arrivals > HURRY_SHARE * this.window.size ? MIN_POLL_MS : Math.min(2 * wait, MAX_POLL_MS);
        if (this.window.size > 0) await sleep(wait);
      }
    } finally {
      clearTimeout(notice);
    }
  }

  async close(): Promise<void> {
    await this.stallChecker.close(true);
    // A round that was abandoned could otherwise add jobs to a queue that is gone.
    await this.lastRound?.catch(() => {});

    await this.queue.close();
  }

  /** Fills the window, and gives the batches that are new in it. */
  private widen(batches: Iterator<SliceRange>, size: number): SliceRange[] {
    const fresh: SliceRange[] = [];
    while (this.window.size < size) {
      const { done, value: batch } = batches.next();
      if (done) break;
      this.window.set(jobIdOf(batch), { batch });
      fresh.push(batch);
    }
    return fresh;
  }

  /** Brings Redis up to date, and takes the finished jobs out of it. Gives their number. */
  private async round(fresh: readonly SliceRange[]): Promise<number> {
    await this.publish();
    const counts = await this.queue.getJobCounts('waiting', 'active', 'delayed', 'completed', 'failed');
    const awaited = [...this.window.values()].flatMap(({ batch, part }) => (part ? [] : batch));
    const queued = Object.values(counts).reduce((a, b) => a + b);
    const missing = queued + fresh.length < awaited.length ? awaited : fresh;
    this.hasWorkers ||= counts.active + counts.completed > 0;
    if (missing.length > 0)
      await this.queue.addBulk(
        missing.map((data) => ({ name: 'batch', data, opts: { ...RETRIES, jobId: jobIdOf(data) } })),
      );
    if (counts.completed + counts.failed === 0) return 0;

    const failed = counts.failed > 0 ? await this.queue.getFailed() : [];
    const completed = await this.queue.getCompleted();
    for (const { id = '', failedReason } of failed) {
      const slot = this.window.get(id);
      if (!slot || slot.part) continue;
      const { start, end } = slot.batch;
      throw new EinloomError('device', `Slices ${start} to ${end - 1} failed. ${failedReason}`);
    }
    for (const { id = '', returnvalue } of completed) {
      const slot = this.window.get(id);
      if (slot) slot.part ??= decodePart(returnvalue, this.contraction, slot.batch);
    }
    await Promise.all([...failed, ...completed].map(({ id = '' }) => this.queue.remove(id)));
    return completed.length;
  }
}

/** Aborts when `signal` does, or when Redis has been out of reach for too long. */
function watchOutages(connection: Connection, signal?: AbortSignal): { signal: AbortSignal; stop(): void } {
  const outage = new AbortController();
  const timer = setInterval(() => {
    if (connection.lostAt === undefined || performance.now() - connection.lostAt < MAX_OUTAGE_MS) return;
    outage.abort(connection.explain(new Error(`it has been out of reach for ${MAX_OUTAGE_MS / 1000} s`)));
  }, CHECK_MS);
  return { signal: AbortSignal.any([outage.signal, ...(signal ? [signal] : [])]), stop: () => clearInterval(timer) };
}

/** Computes the parts on the workers of a queue. However it ends, it removes its run from Redis. */
export function queueSource(connection: Connection, contraction: Contraction, assignment: Assignment): PartSource {
  const size = windowSize(contraction);
  return async function* (batches, outerSignal) {
    const digest = await operandDigest(assignment.operands);
    const job = (await digestOf([contraction.source.job, digest])).slice(0, NAME_DIGITS);
    const run = new Run(connection, `${job}-${(await digestOf(crypto.randomUUID())).slice(0, NAME_DIGITS)}`);
    const { signal, stop } = watchOutages(connection, outerSignal);
    let coordinator: Coordinator | undefined;
    try {
      // An earlier run of the same job is what a killed coordinator left. One that is alive after all stores it again.
      for (const other of await unlessAborted(Run.list(connection), signal))
        if (other.name.startsWith(job)) await unlessAborted(other.remove(), signal);
      const publish = run.publisher(assignment, digest);
      await unlessAborted(publish(), signal);
      coordinator = new Coordinator(connection, run, contraction, publish);
      yield* coordinator.parts(batches[Symbol.iterator](), size, signal);
    } catch (error) {
      throw outerSignal?.aborted ? outerSignal.reason : connection.explain(error);
    } finally {
      stop();
      const isRemoved = await inTime(Promise.resolve(coordinator?.close()).then(() => run.remove()));
      if (!isRemoved) connection.notify('The job is still in Redis. The next worker or job there will remove it.');
    }
  };
}
