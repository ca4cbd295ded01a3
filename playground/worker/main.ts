/** All compiling and running happens here, so that the page can always answer, and can stop it at any time. */
import { EinloomError } from '../../src/base/errors.js';
import { mistakeIn } from '../../src/ir/notation/mistake.js';
import type { Send, WorkerRequest } from '../protocol.js';
import { analyse } from './analyse.js';
import { benchmark } from './benchmark.js';
import { run } from './run.js';

const send: Send = (report) => postMessage(report);

addEventListener('message', async ({ data: request }: MessageEvent<WorkerRequest>) => {
  try {
    if (request.kind === 'analyse') await analyse(request.settings, request.width, send);
    else if (request.kind === 'benchmark') await benchmark(request, send);
    else await run(request.module, request.peakBytes, send);
    send({ kind: 'done' });
  } catch (error) {
    const isPlaced = error instanceof EinloomError && request.kind === 'analyse';
    const mistake = isPlaced ? mistakeIn(request.settings.text, error) : undefined;
    send({ kind: 'failed', message: error instanceof Error ? error.message : String(error), mistake });
  }
});
