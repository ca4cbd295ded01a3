/** Starts a worker thread from source text, in Node or in a browser. Text survives bundling and minifying. */

import { importUnbundled, isNode } from '../../base/unbundled.js';

export interface WorkerHandle {
  post(message: unknown): void;
  /** Whether the worker keeps a Node process alive. */
  hold(isHeld: boolean): void;
  stop(): void;
}

export interface WorkerEvents {
  reply(message: unknown): void;
  failure(error: Error): void;
}

/** `source` is the text of a function that takes a `reply` function, and returns the handler of messages. */
export async function startWorker(source: string, { reply, failure }: WorkerEvents): Promise<WorkerHandle> {
  if (isNode()) {
    const { Worker } = await importUnbundled<typeof import('node:worker_threads')>('node:worker_threads');
    const port = `require('node:worker_threads').parentPort`;
    const script = `const port = ${port}; port.on('message', (${source})((message) => port.postMessage(message)));`;
    const worker = new Worker(script, { eval: true, execArgv: [] });
    worker.on('message', reply).on('error', failure);
    worker.on('exit', () => failure(new Error('A worker thread has exited.')));
    return {
      post: (message) => worker.postMessage(message),
      hold: (isHeld) => (isHeld ? worker.ref() : worker.unref()),
      stop: () => worker.terminate(),
    };
  }
  const script = `const handle = (${source})((message) => postMessage(message)); onmessage = ({ data }) => handle(data);`;
  const worker = new Worker(URL.createObjectURL(new Blob([script], { type: 'text/javascript' })));
  worker.onmessage = ({ data }) => reply(data);
  worker.onerror = ({ message }) => failure(new Error(message || "The page's content policy needs worker-src blob:."));
  return { post: (message) => worker.postMessage(message), hold: () => {}, stop: () => worker.terminate() };
}
