import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { Redis } from 'ioredis';
import { expect, onTestFinished, vi } from 'vitest';
import { describeUnless } from './gpu.js';

const missing =
  spawnSync('redis-server', ['--version']).status === 0
    ? undefined
    : 'there is no redis-server (on Debian, install it by that name)';

export const describeWithRedis = (title: string, body: () => void): void =>
  describeUnless(missing, title, body, 'EINLOOM_REQUIRE_REDIS');

/** Waits for a condition. The limit is only there to end a test that has failed. */
export const until = (condition: () => unknown): Promise<unknown> =>
  vi.waitUntil(condition, { timeout: 50_000, interval: 5 });

/** A port on loopback on which nothing listens. */
export async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

/** A Redis server on loopback that keeps nothing on disk, and lasts until the test ends. */
export class TestRedis {
  readonly url: string;
  readonly client: Redis;
  private server;

  private constructor(
    readonly port: number,
    private readonly password?: string,
  ) {
    this.url = `redis://${password ? `:${encodeURIComponent(password)}@` : ''}127.0.0.1:${port}`;
    this.client = new Redis(this.url, { lazyConnect: true, maxRetriesPerRequest: null }).on('error', () => {});
  }

  static async start(password?: string): Promise<TestRedis> {
    const redis = new TestRedis(await freePort(), password);
    onTestFinished(() => {
      redis.client.disconnect();
      return redis.kill();
    });
    await redis.launch();
    return redis;
  }

  async launch(): Promise<void> {
    const args = [
      '--bind',
      '127.0.0.1',
      '--port',
      String(this.port),
      '--save',
      '',
      '--requirepass',
      this.password ?? '',
    ];
    this.server = spawn('redis-server', args, { cwd: tmpdir() });
    let log = '';
    this.server.stdout.on('data', (text) => {
      log += text;
    });
    await until(() => log.includes('Ready to accept') || this.server.exitCode !== null);
    expect(log).toContain('Ready to accept');
  }

  async kill(): Promise<void> {
    if (this.server.kill('SIGKILL')) await once(this.server, 'exit');
  }

  keys(pattern = '*'): Promise<string[]> {
    return this.client.keys(pattern);
  }

  /** Does at once to the jobs under way what ten seconds of their workers' silence would. */
  async expireLocks(): Promise<void> {
    for (const key of await this.keys('*:lock')) await this.client.del(key);
  }
}
