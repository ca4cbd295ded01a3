/** Computes batches of slices on threads, so that the main one can show progress and answer signals meanwhile. */
import { Worker } from 'node:worker_threads';
import { EinloomError } from '../base/errors.js';
import type { ScaledTensor } from '../runtime/rescale.js';
import type { Assignment, BatchPool } from '../runtime/slices/resumable.js';
import type { SliceRange } from '../runtime/slices/slicing.js';
import { MAX_THREADS } from '../runtime/wasm/pool.js';
import type { ThreadReply } from './batch-thread.js';

/** The build puts it in dist/cli, beside the folder of this code or in it. */
const SCRIPT = new URL('../cli/batch-thread.js', import.meta.url);

class BatchThread {
  /** One for each batch that has been sent and not answered, oldest first. */
  readonly waiting: { resolve(part: ScaledTensor): void; reject(error: Error): void }[] = [];
  readonly worker: Worker;

  constructor(assignment: Assignment, onExit: () => void) {
    let cause = 'it was stopped';
    this.worker = new Worker(SCRIPT, { workerData: assignment })
      .on('message', (reply: ThreadReply) => {
        const caller = this.waiting.shift();
        if ('part' in reply) caller?.resolve(reply.part);
        else caller?.reject(new EinloomError(reply.code, reply.message));
      })
      .on('error', ({ message }: Error) => {
        cause = message;
      })
      .on('exit', () => {
        onExit();
        for (const { reject } of this.waiting.splice(0))
          reject(new EinloomError('device', `A thread failed: ${cause}.`));
      });
  }

  compute(batch: SliceRange): Promise<ScaledTensor> {
    this.worker.postMessage(batch);
    return new Promise((resolve, reject) => this.waiting.push({ resolve, reject }));
  }
}

/**
 * On WebAssembly each of the `threads` computes batches of its own, in memory of its own. Native kernels divide each
 * slice among the threads instead. A thread starts when it is first needed.
 */
export function openPool(assignment: Assignment): BatchPool {
  const most = Math.min(assignment.threads ?? 1, MAX_THREADS);
  const isNative = assignment.backend === 'native';
  const size = isNative ? 1 : most;
  const threads = new Set<BatchThread>();
  let isClosed = false;

  function leastBusy(): BatchThread {
    const [known] = [...threads].sort((a, b) => a.waiting.length - b.waiting.length);
    if (known && (known.waiting.length === 0 || threads.size === size)) return known;
    const fresh: BatchThread = new BatchThread({ ...assignment, threads: isNative ? most : 1 }, () =>
      threads.delete(fresh),
    );
    threads.add(fresh);
    return fresh;
  }

  return {
    size,
    async compute(batch) {
      if (isClosed) throw new EinloomError('disposed', 'The threads have been stopped.');
      return leastBusy().compute(batch);
    },
    async close() {
      isClosed = true;
      await Promise.all([...threads].map(({ worker }) => worker.terminate()));
    },
  };
}
