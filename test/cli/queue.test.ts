import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { plan } from '../../src/index.js';
import { readNpy } from '../../src/io/index.js';
import { chain, gate, startWorker } from '../runtime/slices/support.js';
import { IS_THOROUGH } from '../support/effort.js';
import { describeWithRedis, freePort, TestRedis, until } from '../support/redis.js';
import { networkFiles, RUN, savedSlices } from './networks.js';
import { Folder, ROOT } from './support.js';

const { plan: PLAN, operands: OPERANDS } = chain();
const FILES = { ...networkFiles(PLAN.expression, OPERANDS), 'plan.json': JSON.stringify(PLAN) };
const onQueue = (url: string, ...rest: string[]): string[] => [...RUN, '--plan', 'plan.json', '--queue', url, ...rest];

async function expectLocalBits(folder, coordinator, redis): Promise<void> {
  expect(await coordinator.status, coordinator.output).toBe(0);
  expect(readNpy(folder.read('result.npy'))).toEqual(plan(PLAN).runSync(OPERANDS));
  expect(await redis.keys()).toEqual([]);
}

/** A worker that does the first 102 slices, and the others only after `open`. */
async function pausingWorker(url: string) {
  const { hold, open } = gate();
  return { ...(await startWorker(url, async ({ start }) => (start > 100 ? hold() : undefined))), open };
}

describeWithRedis('the commands on a queue', () => {
  test('the batch of a killed worker goes to another, and no output has the password', async () => {
    const redis = await TestRedis.start('sw/rd#fish');
    const folder = new Folder(FILES);
    const doomed = folder.start(['worker', '--queue', redis.url]);
    const coordinator = folder.start(onQueue(redis.url));
    await until(async () => (await redis.keys('*:lock')).length > 0);
    doomed.child.kill('SIGKILL');
    await doomed.status;
    expect(await redis.keys('*:lock')).toHaveLength(1);
    if (!IS_THOROUGH) await redis.expireLocks();
    const other = folder.start(['worker', '--queue', `redis://127.0.0.1:${redis.port}`, '--threads', '2'], {
      EINLOOM_REDIS_PASSWORD: 'sw/rd#fish',
    });
    await expectLocalBits(folder, coordinator, redis);
    other.child.kill('SIGTERM');
    expect(await other.status).toBe(0);
    expect(other.output).toContain(`Waiting for jobs at redis://127.0.0.1:${redis.port}.`);
    expect(doomed.output + coordinator.output + other.output).not.toContain('fish');
    expect(await redis.keys()).toEqual([]);
  });

  test('a coordinator that is interrupted, and then killed, goes on from its checkpoint', async () => {
    const redis = await TestRedis.start();
    const folder = new Folder(FILES);
    const args = onQueue(redis.url, '--checkpoint', 'checkpoint');
    const worker = await pausingWorker(redis.url);
    const interrupted = folder.start(args);
    await until(async () => worker.batches.length === 18 && (await redis.keys('*:completed')).length === 0);
    interrupted.child.kill('SIGINT');
    expect(await interrupted.status).toBe(130);
    expect(savedSlices(folder)).toBeGreaterThan(0);
    expect(await redis.keys()).toEqual([]);

    const killed = folder.start(args);
    await until(() => worker.batches.length > 18);
    killed.child.kill('SIGKILL');
    await killed.status;
    expect(await redis.keys()).not.toEqual([]);
    worker.open();
    await expectLocalBits(folder, folder.start(args), redis);
    expect(worker.batches.filter(({ start }) => start === 0)).toHaveLength(1);
  });

  test.runIf(IS_THOROUGH)('a worker removes the job of a coordinator that never comes back', async () => {
    const redis = await TestRedis.start();
    const worker = await pausingWorker(redis.url);
    const coordinator = new Folder(FILES).start(onQueue(redis.url));
    await until(() => worker.batches.length > 0);
    coordinator.child.kill('SIGKILL');
    expect(await redis.keys()).not.toEqual([]);
    await until(async () => (await redis.keys()).length === 0);
  });

  test('a wrong or missing password is an error that does not show it', async () => {
    const { port } = await TestRedis.start('right');
    const folder = new Folder(FILES);
    const wrong = folder.start(onQueue(`redis://:swordfish@127.0.0.1:${port}`));
    const none = folder.start(['worker', '--queue', `redis://127.0.0.1:${port}`]);
    expect([await wrong.status, await none.status]).toEqual([1, 1]);
    expect(wrong.output).toBe(
      `error: Cannot connect to Redis at redis://127.0.0.1:${port}: the user name or the password is wrong.\n`,
    );
    expect(none.output).toBe(`error: Cannot connect to Redis at redis://127.0.0.1:${port}: it needs a password.\n`);
  });
});

test('an unreachable Redis and a misplaced URL are errors that do not show the password', async () => {
  const address = `127.0.0.1:${await freePort()}`;
  const folder = new Folder(FILES);
  const cases = [
    [
      onQueue(`redis://me:swordfish@${address}`),
      `Cannot connect to Redis at redis://${address}: nothing is listening there.`,
    ],
    [['worker', '--queue', `redis://:sword/fish@${address}`], "A queue's URL must be"],
    [[...RUN, `--queu=redis://:swordfish@${address}`], 'unknown option'],
    [['contract', `redis://:swordfish@${address}`], 'Cannot read'],
  ];
  for (const [args, message] of cases) {
    const command = folder.start(args);
    expect(await command.status).toBe(1);
    expect(command.output).toContain(message);
    expect(command.output).not.toMatch(/:sword|fish|^\s+at /m);
  }
});

test('without bullmq, a queue is an error that says what to install', async () => {
  const folder = new Folder();
  cpSync(join(ROOT, 'dist'), join(folder.path, 'dist'), { recursive: true, filter: (path) => !path.endsWith('.d.ts') });
  cpSync(join(ROOT, 'package.json'), join(folder.path, 'package.json'));
  mkdirSync(join(folder.path, 'node_modules'));
  for (const name of ['@bufbuild', 'commander', 'fflate'])
    symlinkSync(join(ROOT, 'node_modules', name), join(folder.path, 'node_modules', name), 'junction');
  const args = ['dist/cli/main.js', 'worker', '--queue', `redis://127.0.0.1:${await freePort()}`];
  const { status, stderr } = spawnSync(process.execPath, args, { cwd: folder.path, encoding: 'utf8' });
  expect([status, stderr]).toEqual([1, expect.stringMatching(/^error: .* npm install bullmq ioredis\n$/)]);
});
