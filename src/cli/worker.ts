/** `einloom worker`, and the connection that it shares with `einloom contract --queue`. */
import { hostname } from 'node:os';
import { Command } from 'commander';
import type { BackendOptions } from '../runtime/eager.js';
import { Connection } from '../runtime/slices/queue/connection.js';
import { serve } from '../runtime/slices/queue/worker.js';
import { openPool } from './batch-pool.js';
import { backendOption, examples, threadsOption } from './options.js';
import { notify } from './progress.js';
import { interruptible } from './signals.js';

/** A password on the command line is visible to the machine's other users, so it can come from the environment. */
export const connect = (url: string): Promise<Connection> =>
  Connection.open(url, { password: process.env.EINLOOM_REDIS_PASSWORD || undefined, notify });

async function work({ queue, backend, threads }: BackendOptions & { queue: string }): Promise<void> {
  const connection = await connect(queue);
  const name = `${process.pid} on ${hostname()}`;
  await interruptible((signal) => {
    notify(`Waiting for jobs at ${connection.address}.`);
    return serve(connection, { name, backend, threads, openPool, signal });
  }).finally(() => connection.close());
}

export const workerCommand = new Command('worker')
  .description('compute slices for `einloom contract --queue`, until it is stopped')
  .requiredOption('--queue <url>', 'the Redis server, as redis://HOST:PORT')
  .addOption(backendOption().default(undefined))
  .addOption(threadsOption().default(undefined))
  .addHelpText('after', '\nWithout --backend and --threads, it takes those of each job.')
  .addHelpText(
    'after',
    examples('worker --queue redis://localhost:6379', 'worker --queue redis://localhost:6379 --threads 8'),
  )
  .action(work);
