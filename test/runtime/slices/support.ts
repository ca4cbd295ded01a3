import { onTestFinished } from 'vitest';
import { complex, randomNormal } from '../../../src/index.js';
import { SliceRunner } from '../../../src/runtime/slices/local.js';
import { Connection } from '../../../src/runtime/slices/queue/connection.js';
import { serve } from '../../../src/runtime/slices/queue/worker.js';
import { unlessAborted } from '../../../src/runtime/slices/resumable.js';
import { restore } from '../../../src/runtime/slices/saved.js';

/** A chain of three matrices in 3 x 11 x 13 slices: three blocks of the result, each of several batches of several slices. */
export function chain({ dtype = 'f32', ...rest }: Record<string, unknown> = {}) {
  const shapes = [
    [5, 11],
    [11, 13],
    [13, 2],
  ];
  const operands = shapes.map((shape, seed) => randomNormal(shape, { seed, std: 100 }));
  if (dtype === 'c64') operands[1] = complex(operands[1], randomNormal(shapes[1], { seed: 9 }));
  const expression = {
    inputs: [
      ['i', 'j'],
      ['j', 'k'],
      ['k', 'l'],
    ],
    output: ['i', 'l'],
  };
  const blocks = [
    ['i', 2],
    ['j', 1],
    ['k', 1],
  ];
  const plan = {
    version: 2,
    expression,
    shapes,
    dtype,
    path: [
      [0, 1],
      [0, 1],
    ],
    blocks,
    optimal: false,
    ...rest,
  };
  return { plan, operands };
}

/** A pool on the test's own thread. Each batch first waits for `before`, which may also give its part. */
export function inlinePool({ plan, operands }, before = async (_batch) => undefined) {
  const runner = new SliceRunner(restore(plan), operands);
  const closing = new AbortController();
  return {
    size: 1,
    compute: async (batch) => (await unlessAborted(before(batch), closing.signal)) ?? runner.runBatch(batch),
    close: async () => closing.abort(),
  };
}

/** A worker in the test's own process. `batches` has all that it was given, and `log` all that it said. */
export async function startWorker(url: string, before = async (_batch) => undefined) {
  const log: string[] = [];
  const batches = [];
  const controller = new AbortController();
  const connection = await Connection.open(url, { notify: (message) => log.push(message) });
  const openPool = (assignment) =>
    inlinePool(assignment, (batch) => {
      batches.push(batch);
      return before(batch);
    });
  const serving = serve(connection, { name: 'one', openPool, signal: controller.signal });
  const stop = (): Promise<void> => {
    controller.abort();
    return serving.finally(() => connection.close());
  };
  onTestFinished(stop);
  return { log, batches, stop };
}

/** What `hold` is called for waits until `open`. */
export function gate() {
  let open = (): void => {};
  const opened = new Promise<undefined>((resolve) => {
    open = () => resolve(undefined);
  });
  return { open, hold: () => opened };
}
