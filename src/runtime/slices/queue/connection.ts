/**
 * The connection to Redis. BullMQ and its client, ioredis, are optional packages, and are loaded only here. No message
 * from this file holds the password.
 */

import { EinloomError } from '../../../base/errors.js';

export type BullMq = typeof import('bullmq');
export type Redis = import('ioredis').Redis;
type RedisOptions = import('ioredis').RedisOptions;

export interface ConnectionOptions {
  /** For a URL that has none. */
  readonly password?: string;
  /** Told, in a sentence, of events that a person would want to know of. */
  notify?(message: string): void;
}

const DEFAULT_PORT = 6379;
const CONNECT_TIMEOUT_MS = 10_000;
/** A connection that has owed an answer for this long is taken to be dead. It exceeds BullMQ's blocking waits. */
const SILENCE_TIMEOUT_MS = 30_000;
/** Each attempt to connect again waits this much longer than the last, up to the most. */
const RETRY_STEP_MS = 100;
const MAX_RETRY_MS = 2000;
/** How long tidying up may wait for a server that does not answer. */
const CLOSE_TIMEOUT_MS = 3000;

const CAUSES: readonly (readonly [RegExp, string])[] = [
  [/ECONNREFUSED/, 'nothing is listening there'],
  [/ENOTFOUND|EAI_AGAIN/, 'its host name is not known'],
  [/ETIMEDOUT/, 'it does not answer'],
  [/WRONGPASS/, 'the user name or the password is wrong'],
  [/NOAUTH/, 'it needs a password'],
];

function parseUrl(text: string, fallbackPassword?: string): { address: string; settings: RedisOptions } {
  try {
    const { protocol, host, hostname, port, username, password, pathname, search, hash } = new URL(text);
    // A password with a bare / ? or # in it ends the host early, and would be taken for a host, and printed.
    if (/^rediss?:$/.test(protocol) && hostname && /^\/?\d*$/.test(pathname) && !search && !hash) {
      const settings = {
        host: hostname.replace(/^\[|\]$/g, ''),
        port: Number(port || DEFAULT_PORT),
        db: Number(pathname.slice(1)),
        username: decodeURIComponent(username) || undefined,
        password: decodeURIComponent(password) || fallbackPassword,
        tls: protocol === 'rediss:' ? {} : undefined,
      };
      return { address: `${protocol}//${host}${pathname}`, settings };
    }
  } catch {
    // The parser's own error holds the text.
  }
  const form = 'redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE], or rediss:// for TLS';
  throw new EinloomError('argument', `A queue's URL must be ${form}. In a password, write / ? # % as %2F %3F %23 %25.`);
}

async function loadPackages(): Promise<[BullMq, Pick<typeof import('ioredis'), 'Redis'>]> {
  try {
    return await Promise.all([import('bullmq'), import('ioredis')]);
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException).code !== 'ERR_MODULE_NOT_FOUND') throw cause;
    const remedy = 'Install them with: npm install bullmq ioredis';
    throw new EinloomError('unsupported', `A queue needs the packages bullmq and ioredis. ${remedy}`, { cause });
  }
}

export const sleep = (milliseconds: number): Promise<void> =>
  new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Whether some tidying up succeeded in time. Commands wait for a lost connection to return, which it may never do. */
export function inTime(work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, CLOSE_TIMEOUT_MS, false);
    work
      .then(
        () => resolve(true),
        () => resolve(false),
      )
      .finally(() => clearTimeout(timer));
  });
}

/** Once it is open, it connects again by itself whenever it is lost, and commands wait until then. */
export class Connection {
  /** When the connection was lost, by `performance.now`, unless it is up. */
  lostAt?: number;
  private isOpen = false;

  private constructor(
    readonly bullmq: BullMq,
    readonly redis: Redis,
    /** The URL without its user and password. */
    readonly address: string,
    readonly notify: (message: string) => void,
  ) {}

  static async open(url: string, { password, notify = () => {} }: ConnectionOptions = {}): Promise<Connection> {
    const { address, settings } = parseUrl(url, password);
    const [bullmq, { Redis }] = await loadPackages();
    const redis = new Redis({
      ...settings,
      lazyConnect: true,
      maxRetriesPerRequest: null,
      connectTimeout: CONNECT_TIMEOUT_MS,
      socketTimeout: SILENCE_TIMEOUT_MS,
      // Otherwise a timer keeps the process alive for two seconds after a connection that has failed.
      disconnectTimeout: 0,
      retryStrategy: (attempt) => (connection.isOpen ? Math.min(attempt * RETRY_STEP_MS, MAX_RETRY_MS) : null),
    });
    const connection: Connection = new Connection(bullmq, redis, address, notify);
    await connection.connect();
    return connection;
  }

  /** An error of Redis or of its client, in the user's terms. */
  explain(error: unknown, action = 'use'): EinloomError {
    if (error instanceof EinloomError) return error;
    const { code = '', message } = error as NodeJS.ErrnoException;
    const { password } = this.redis.options;
    const text = password ? String(message).replaceAll(password, '***') : String(message);
    const cause = CAUSES.find(([pattern]) => pattern.test(`${code} ${message}`))?.[1] ?? text.replace(/\.$/, '');
    return new EinloomError('device', `Cannot ${action} Redis at ${this.address}: ${cause}.`);
  }

  close(): void {
    this.isOpen = false;
    this.redis.disconnect();
  }

  private async connect(): Promise<void> {
    const { redis, address } = this;
    let timer: ReturnType<typeof setTimeout> | undefined;
    try {
      await new Promise((resolve, reject) => {
        // The cause comes as an event. `connect` itself only says that the connection closed.
        redis.on('error', reject);
        timer = setTimeout(reject, CONNECT_TIMEOUT_MS, new Error('ETIMEDOUT'));
        redis
          .connect()
          .then(() => redis.ping())
          .then(resolve, reject);
      });
    } catch (error) {
      this.close();
      throw this.explain(error, 'connect to');
    } finally {
      clearTimeout(timer);
    }
    this.isOpen = true;
    redis.on('close', () => {
      if (!this.isOpen || this.lostAt !== undefined) return;
      this.lostAt = performance.now();
      this.notify(`Lost the connection to ${address}. Trying again.`);
    });
    redis.on('ready', () => {
      this.lostAt = undefined;
      this.notify(`Connected to ${address} again.`);
    });
  }
}
