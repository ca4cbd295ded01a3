import { Queue, Worker } from 'bullmq';
import { expect, onTestFinished, test } from 'vitest';
import { ones, randomNormal } from '../../../src/index.js';
import { SliceRunner } from '../../../src/runtime/slices/local.js';
import { Connection } from '../../../src/runtime/slices/queue/connection.js';
import { MAX_WINDOW, queueSource } from '../../../src/runtime/slices/queue/coordinator.js';
import { runResumably } from '../../../src/runtime/slices/resumable.js';
import { restore } from '../../../src/runtime/slices/saved.js';
import { IS_THOROUGH } from '../../support/effort.js';
import { describeWithRedis, TestRedis, until } from '../../support/redis.js';
import { chain, gate, startWorker } from './support.js';

const localResult = ({ plan, operands }) => new SliceRunner(restore(plan), operands).run();

async function coordinate(url, assignment, options = {}) {
  const contraction = restore(assignment.plan);
  const connection = await Connection.open(url);
  return runResumably(contraction, queueSource(connection, contraction, assignment), options).finally(() =>
    connection.close(),
  );
}

/** The name of the one run in Redis, once its jobs are there. */
async function runName(redis): Promise<string> {
  await until(async () => (await redis.keys('*:wait')).length > 0);
  return (await redis.client.smembers('einloom:runs'))[0];
}

/** Also after the workers have left the run, and while they wait for another. */
async function expectNothingLeft(redis, ...workers): Promise<void> {
  expect(await redis.keys()).toEqual([]);
  const count = (log, word) => log.filter((line) => line.startsWith(word)).length;
  await until(() => workers.every(({ log }) => count(log, 'Left') === count(log, 'Working') + count(log, 'Refusing')));
  expect(await redis.keys()).toEqual([]);
}

const BATCHES = restore(chain().plan).slicing.batchCount;

describeWithRedis('the queue', () => {
  test('two workers give the bits of a local run, job after job, and fetch the operands once for each', async () => {
    const redis = await TestRedis.start();
    const bothBusy = gate();
    const workers = [await startWorker(redis.url, bothBusy.hold), await startWorker(redis.url, bothBusy.hold)];
    const first = coordinate(redis.url, chain());
    await until(() => workers.every(({ batches }) => batches.length > 0));
    // Both have the operands by now.
    const monitor = await redis.client.monitor();
    const reads = [];
    monitor.on(
      'monitor',
      (_, [command, key]) => /^hget$/i.test(command) && key.endsWith(':assignment') && reads.push(key),
    );
    bothBusy.open();
    expect(await first).toEqual(localResult(chain()));
    monitor.disconnect();
    expect(reads).toEqual([]);
    expect(workers[0].batches.length + workers[1].batches.length).toBe(BATCHES);
    for (const assignment of [
      chain({ dtype: 'c64', rescale: true }),
      chain({ semiring: 'min-plus' }),
      chain({ blocks: [] }),
    ])
      expect(await coordinate(redis.url, assignment)).toEqual(localResult(assignment));
    await expectNothingLeft(redis, ...workers);
  });

  test('a batch that two workers finish is counted once', async () => {
    const redis = await TestRedis.start();
    const slow = gate();
    const late = await startWorker(redis.url, slow.hold);
    const result = coordinate(redis.url, chain());
    await until(() => late.batches.length > 0);
    const name = await runName(redis);
    const other = await startWorker(redis.url);
    const queue = new Queue(name, { connection: redis.client, prefix: 'einloom', skipMetasUpdate: true });
    // While the first batch is still awaited, the second is done again, and then the first loses its lock.
    await until(async () => other.batches.length === BATCHES - 1 && (await redis.keys('*:slice-*')).length === 2);
    await queue.add('batch', { start: 6, end: 12 }, { jobId: 'slice-6' });
    await until(async () => other.batches.length === BATCHES && (await redis.keys('*:slice-*')).length === 2);
    await redis.expireLocks();
    await until(() => other.batches.some(({ start }) => start === 0));
    slow.open();

    expect(await result).toEqual(localResult(chain()));
    expect(late.batches[0].start).toBe(0);
    await expectNothingLeft(redis, late, other);
  });

  test('a worker that is stopped hands its batch back', async () => {
    const redis = await TestRedis.start();
    const leaving = await startWorker(redis.url, gate().hold);
    const result = coordinate(redis.url, chain());
    await until(() => leaving.batches.length > 0);
    await leaving.stop();
    expect(await redis.keys('*:lock')).toEqual([]);
    const other = await startWorker(redis.url);
    expect(await result).toEqual(localResult(chain()));
    await expectNothingLeft(redis, other);
  });

  test.each([
    ['every connection is cut', (redis) => redis.client.client('KILL', 'TYPE', 'normal')],
    ['Redis restarts empty', (redis) => redis.kill().then(() => redis.launch())],
  ])('a run goes on after %s', async (_, upset) => {
    const redis = await TestRedis.start();
    const midway = gate();
    const worker = await startWorker(redis.url, async ({ start }) => (start > 100 ? midway.hold() : undefined));
    const result = coordinate(redis.url, chain());
    await until(() => worker.batches.at(-1)?.start > 100);
    await upset(redis);
    midway.open();
    expect(await result).toEqual(localResult(chain()));
    expect(worker.log).toContain(`Connected to ${redis.url} again.`);
    await expectNothingLeft(redis, worker);
  });

  test.runIf(IS_THOROUGH)('a run fails, with its state saved, if Redis stays away', { timeout: 120_000 }, async () => {
    const redis = await TestRedis.start();
    const saved = [];
    await startWorker(redis.url, async ({ start }) => (start > 100 ? gate().hold() : undefined));
    let done = 0;
    const onProgress = (progress) => {
      done = progress.done;
    };
    const result = coordinate(redis.url, chain(), { onProgress, save: async ({ slices }) => void saved.push(slices) });
    await until(() => done > 100);
    await redis.kill();
    await expect(result).rejects.toThrow('out of reach for 60 s');
    expect(saved.at(-1)).toBe(102);
  });

  test.runIf(IS_THOROUGH)('two coordinators of one job both finish', async () => {
    const redis = await TestRedis.start();
    const first = coordinate(redis.url, chain());
    const name = await runName(redis);
    const second = coordinate(redis.url, chain());
    await until(async () => (await redis.client.smembers('einloom:runs')).some((other) => other !== name));
    const worker = await startWorker(redis.url);
    expect(await Promise.all([first, second])).toEqual([localResult(chain()), localResult(chain())]);
    await expectNothingLeft(redis, worker);
  });

  test('the queue stays bounded for 10^9 slices, and an aborted run leaves nothing', async () => {
    const redis = await TestRedis.start();
    const expression = { inputs: [['i'], ['j'], ['k']], output: [] };
    const blocks = [
      ['i', 1],
      ['j', 1],
      ['k', 1],
    ];
    const { plan } = chain({ expression, shapes: [[1000], [1000], [1000]], blocks });
    expect(restore(plan).slicing.sliceCount).toBe(1e9);
    const controller = new AbortController();
    const result = coordinate(
      redis.url,
      { plan, operands: plan.shapes.map((shape) => ones(shape)) },
      { signal: controller.signal },
    );
    const name = await runName(redis);
    const waiting = () => redis.client.llen(`einloom:${name}:wait`);
    await until(async () => (await waiting()) === MAX_WINDOW);
    // The worker skips the arithmetic of some batches, and then stays at one.
    const skipped = IS_THOROUGH ? 5000 : 50;
    const part = ({ start, end }) => ({ data: Float64Array.of(end - start), shape: [], exponent: 0 });
    const worker = await startWorker(redis.url, async (batch) =>
      worker.batches.length > skipped ? gate().hold() : part(batch),
    );
    await until(async () => worker.batches.length > skipped && (await waiting()) === MAX_WINDOW - 1);
    expect(await redis.client.dbsize()).toBeLessThan(MAX_WINDOW + 20);
    expect(await redis.client.xlen(`einloom:${name}:events`)).toBeLessThan(3 * MAX_WINDOW);
    controller.abort('enough');
    await expect(result).rejects.toBe('enough');
    await expectNothingLeft(redis, worker);
  });

  test.runIf(IS_THOROUGH)('an operand of several chunks arrives whole', async () => {
    const redis = await TestRedis.start();
    const shapes = [
      [2100, 2100],
      [2100, 3],
      [3, 2],
    ];
    const { plan } = chain({ shapes, blocks: [['j', 700]] });
    const assignment = { plan, operands: shapes.map((shape, seed) => randomNormal(shape, { seed })) };
    await startWorker(redis.url);
    expect(await coordinate(redis.url, assignment)).toEqual(localResult(assignment));
  });

  const described = (change) => async (client, name) => {
    const key = `einloom:${name}:assignment`;
    await client.hset(key, 'description', change(JSON.parse(await client.hget(key, 'description'))));
  };
  const withBatch = (data) => (client, name) => client.hset(`einloom:${name}:slice-0`, 'data', JSON.stringify(data));
  const INVALID = [
    ['not a batch', withBatch({ start: 0, end: 1e9 })],
    ['its operands are damaged', (client, name) => client.hset(`einloom:${name}:assignment`, '2.0', Buffer.alloc(104))],
    ['another version', described((old) => JSON.stringify({ ...old, protocol: 2 }))],
    [
      'its blocks do not fit',
      described((old) => JSON.stringify({ ...old, plan: { ...old.plan, blocks: [['z', 1]] } })),
    ],
    ['not a batch', withBatch(null)],
    ['not a batch', withBatch({ start: '0', end: 6 })],
    ['not JSON', described(() => 'process.exit()')],
    ['no plan', described((old) => JSON.stringify({ ...old, plan: null }))],
    ['types do not fit', described((old) => JSON.stringify({ ...old, dtypes: ['f32', 'constructor', 'f32'] }))],
    ['`backend` must be', described((old) => JSON.stringify({ ...old, backend: 'shell' }))],
  ];

  test.each(INVALID.slice(0, IS_THOROUGH ? undefined : 2))(
    'a worker refuses a job (%s), and lives on',
    async (message, spoil) => {
      const redis = await TestRedis.start();
      const result = coordinate(redis.url, chain());
      await spoil(redis.client, await runName(redis));
      const worker = await startWorker(redis.url);
      await expect(result).rejects.toThrow(new RegExp(`failed. Worker one: .*${message}`));
      await expectNothingLeft(redis, worker);
      expect(await coordinate(redis.url, chain({ blocks: [] }))).toEqual(localResult(chain({ blocks: [] })));
    },
  );

  test('a result that does not fit is refused', async () => {
    const redis = await TestRedis.start();
    const result = coordinate(redis.url, chain());
    const options = { connection: redis.client, prefix: 'einloom', skipStalledCheck: true };
    const worker = new Worker(
      await runName(redis),
      async () => ({ precision: 'f32', exponent: 0, base64: 'AAAAAA==' }),
      options,
    );
    onTestFinished(() => worker.close(true));
    worker.on('error', () => {});
    await expect(result).rejects.toThrow('does not fit the plan');
  });
});

test('a part that is too large for Redis is refused before any work', () => {
  const { plan } = chain({
    shapes: [
      [6000, 1],
      [1, 1],
      [1, 6000],
    ],
    blocks: [],
  });
  expect(() => queueSource(undefined, restore(plan), { plan, operands: [] })).toThrow(
    'a queue carries at most 256 MiB',
  );
});
