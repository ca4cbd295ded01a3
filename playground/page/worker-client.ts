import type { Send, WorkerReport, WorkerRequest } from '../protocol.js';

/** How long an unwanted job may go on. A new worker starts cold, so a short wait is the quicker way. */
const GRACE_MS = 600;

/** A worker that does one job at a time. Starting a job silences the reports of earlier ones. */
export class WorkerClient {
  private worker?: Worker;
  private isBusy = false;
  private listener?: Send;
  private waiting?: { request: WorkerRequest; listener: Send };
  private deadline?: ReturnType<typeof setTimeout>;

  start(request: WorkerRequest, listener: Send): void {
    this.abandon();
    this.waiting = { request, listener };
    if (!this.isBusy) this.advance();
  }

  /** Stops listening now, and ends the job soon. */
  abandon(): void {
    this.listener = this.waiting = undefined;
    if (this.isBusy) this.deadline ??= setTimeout(() => this.replaceWorker(), GRACE_MS);
  }

  /** Ends the job at once, and frees all its memory. */
  stop(): void {
    this.abandon();
    this.replaceWorker();
  }

  private replaceWorker(): void {
    this.worker?.terminate();
    this.worker = undefined;
    this.advance();
  }

  private advance(): void {
    const job = this.waiting;
    clearTimeout(this.deadline);
    this.waiting = this.deadline = undefined;
    this.listener = job?.listener;
    this.isBusy = job !== undefined;
    if (!job) return;
    this.worker ??= this.spawn();
    this.worker.postMessage(job.request);
  }

  private spawn(): Worker {
    const worker = new Worker(new URL('worker.js', import.meta.url), { type: 'module' });
    worker.onmessage = ({ data: report }: MessageEvent<WorkerReport>) => {
      if (worker !== this.worker) return;
      const { listener } = this;
      if (report.kind === 'done' || report.kind === 'failed') this.advance();
      listener?.(report);
    };
    worker.onerror = ({ message }) => {
      const { listener } = this;
      this.replaceWorker();
      listener?.({ kind: 'failed', message: `The page's worker failed: ${message ?? 'worker.js did not load'}.` });
    };
    return worker;
  }
}
