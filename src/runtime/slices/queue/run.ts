/**
 * What Redis holds for a *run*: one contraction, for as long as one coordinator works on it.
 *
 *     einloom:runs             a set of the names of all runs, where workers look for work
 *     einloom:NAME:assignment  a hash of the plan and of the chunks of the operands. It expires unless it is renewed
 *     einloom:NAME:...         a BullMQ queue. A job is a batch, `{ start, end }`, and its return value is the part
 *
 * All of it is data, and whoever reads any of it checks it first.
 */

import { ARRAYS, BYTES, DTYPES, type DType, resultType } from '../../../base/dtype.js';
import { EinloomError } from '../../../base/errors.js';
import { allocate, type Tensor, tensorOf, typeOfTensor } from '../../../base/tensor.js';
import { type BackendOptions, checkBackendOptions } from '../../eager.js';
import type { ScaledTensor } from '../../rescale.js';
import type { Contraction } from '../contraction.js';
import { chunksOf } from '../digest.js';
import { type Assignment, operandDigest, partFrom } from '../resumable.js';
import { restore, type SavedPlan } from '../saved.js';
import type { SliceRange } from '../slicing.js';
import type { Connection } from './connection.js';

export type Queue = import('bullmq').Queue;
export type QueueWorker = import('bullmq').Worker;

/** Raise it with any change to what Redis holds, or to how slices are numbered or batched. */
const PROTOCOL = 1;
const PREFIX = 'einloom';
const RUNS = `${PREFIX}:runs`;
const DESCRIPTION = 'description';
/** A run whose coordinator has been silent for this long is abandoned, and anybody may remove it. */
const LEASE_MS = 15_000;
/** A run's name is the digest of its job, and a number that tells apart the coordinators of that job. */
const NAME = /^[\da-f]+-[\da-f]+$/;

/** An assignment, but for the operands' data. */
interface RunDescription extends BackendOptions {
  readonly protocol: number;
  readonly plan: SavedPlan;
  readonly dtypes: readonly DType[];
  readonly digest: string;
}

/** A part as a job returns it. */
interface PartMessage {
  readonly precision: 'f32' | 'f64';
  readonly exponent: number;
  readonly base64: string;
}

const asBuffer = ({ buffer, byteOffset, byteLength }: ArrayBufferView): Buffer =>
  Buffer.from(buffer, byteOffset, byteLength);

/** Each chunk of the operands with the name of its field. */
const fieldsOf = (operands: readonly Tensor[]): (readonly [string, Uint8Array])[] =>
  operands.flatMap(({ data }, operand) => chunksOf(data).map((chunk, at) => [`${operand}.${at}`, chunk] as const));

const invalid = (problem: string): EinloomError => new EinloomError('argument', `The job is not valid: ${problem}.`);

function readDescription(text: string): { description: RunDescription; contraction: Contraction } {
  let description: RunDescription;
  try {
    description = JSON.parse(text);
  } catch {
    throw invalid('its description is not JSON');
  }
  if (description?.protocol !== PROTOCOL)
    throw new EinloomError('unsupported', 'The job is from another version of einloom. Use one version everywhere.');
  const { plan, dtypes, backend, threads } = description;
  if (typeof plan !== 'object' || plan === null) throw invalid('it has no plan');
  const contraction = restore(plan);
  const areTypes = Array.isArray(dtypes) && dtypes.every((dtype) => DTYPES.includes(dtype));
  if (!areTypes || dtypes.length !== plan.shapes.length || resultType(dtypes) !== plan.dtype)
    throw invalid("its operands' types do not fit its plan");
  checkBackendOptions({ backend });
  checkBackendOptions({ backend: 'native', threads });
  return { description, contraction };
}

/** Refuses the data of a job unless it is a batch of this contraction, or the rest of one. */
export function checkedBatch(data: unknown, { slicing }: Contraction): SliceRange {
  const { start, end } = Object(data);
  const isSlice = Number.isSafeInteger(start) && start >= 0 && start < slicing.sliceCount;
  if (isSlice && end === slicing.slicesOf(slicing.batchOf(start)).end) return { start, end };
  throw invalid('it is not a batch of the contraction');
}

export function encodePart({ data, exponent }: ScaledTensor): PartMessage {
  return {
    precision: data instanceof Float32Array ? 'f32' : 'f64',
    exponent,
    base64: asBuffer(data).toString('base64'),
  };
}

export function decodePart(message: unknown, contraction: Contraction, { start, end }: SliceRange): ScaledTensor {
  const { precision, exponent, base64 }: PartMessage = Object(message);
  const bytes = new Uint8Array(Buffer.from(typeof base64 === 'string' ? base64 : '', 'base64'));
  const isArray = (precision === 'f32' || precision === 'f64') && bytes.length % BYTES[precision] === 0;
  const part = isArray && partFrom(contraction, start, new ARRAYS[precision](bytes.buffer), exponent);
  if (part) return part;
  throw new EinloomError('device', `A worker's result for slices ${start} to ${end - 1} does not fit the plan.`);
}

export class Run {
  private readonly key: string;

  constructor(
    private readonly connection: Connection,
    readonly name: string,
  ) {
    this.key = `${PREFIX}:${name}:assignment`;
  }

  /** The runs that have a coordinator. It removes those that were abandoned. */
  static async list(connection: Connection): Promise<Run[]> {
    const alive: Run[] = [];
    for (const name of await connection.redis.smembers(RUNS)) {
      if (!NAME.test(name)) continue;
      const run = new Run(connection, name);
      // In one step, or a run that has just been removed would pass for an abandoned one.
      const replies = await connection.redis.multi().exists(run.key).sismember(RUNS, name).exec();
      const [hasLease, isListed] = (replies ?? []).map(([, reply]) => reply === 1);
      if (hasLease) alive.push(run);
      else if (isListed) await run.remove();
    }
    return alive;
  }

  /** The settings of this run's BullMQ queue and workers. */
  get queueOptions(): { connection: Connection['redis']; prefix: string } {
    return { connection: this.connection.redis, prefix: PREFIX };
  }

  openQueue(): Queue {
    // Nobody reads BullMQ's events, so it keeps none.
    const queue = new this.connection.bullmq.Queue(this.name, {
      ...this.queueOptions,
      streams: { events: { maxLen: 0 } },
    });
    // The connection reports its own troubles, and a command that fails is rejected.
    return queue.on('error', () => {});
  }

  /** Whether workers can start on it. */
  async isPublished(): Promise<boolean> {
    return (await this.connection.redis.hexists(this.key, DESCRIPTION)) === 1;
  }

  /** Renews the lease, and first stores the assignment if Redis lacks any of it. */
  publisher({ plan, operands, backend, threads }: Assignment, digest: string): () => Promise<void> {
    const description: RunDescription = {
      protocol: PROTOCOL,
      plan,
      dtypes: operands.map(typeOfTensor),
      digest,
      backend,
      threads,
    };
    // The description goes last, so that a worker that finds it finds the operands too.
    const fields = [...fieldsOf(operands), [DESCRIPTION, Buffer.from(JSON.stringify(description))] as const];
    const { redis } = this.connection;
    const renew = (): Promise<unknown> => Promise.all([redis.pexpire(this.key, LEASE_MS), redis.sadd(RUNS, this.name)]);
    return async () => {
      if ((await redis.hlen(this.key)) === fields.length) await renew();
      else
        await Promise.all(fields.flatMap(([field, bytes]) => [redis.hset(this.key, field, asBuffer(bytes)), renew()]));
    };
  }

  /** Fetches the assignment and checks it. Undefined if Redis does not have all of it now. */
  async fetch(): Promise<{ assignment: Assignment; contraction: Contraction } | undefined> {
    const { redis } = this.connection;
    const text = await redis.hget(this.key, DESCRIPTION);
    if (text === null) return undefined;
    const { description, contraction } = readDescription(text);
    const { plan, dtypes, digest, backend, threads } = description;
    const operands = plan.shapes.map((shape, at) => tensorOf(dtypes[at], allocate(dtypes[at], shape), [...shape]));
    const fetchChunk = async ([field, chunk]: readonly [string, Uint8Array]): Promise<boolean> => {
      const bytes = await redis.hgetBuffer(this.key, field);
      if (bytes?.length === chunk.length) chunk.set(bytes);
      return bytes !== null;
    };
    if ((await Promise.all(fieldsOf(operands).map(fetchChunk))).includes(false)) return undefined;
    if ((await operandDigest(operands)) !== digest) throw invalid('its operands are damaged');
    return { assignment: { plan, operands, backend, threads }, contraction };
  }

  /** Deletes all of it. Its name goes last, so that others can finish what an interruption leaves. */
  async remove(): Promise<void> {
    const { redis, bullmq } = this.connection;
    // This makes the workers leave. The lease stays meanwhile, so that they do not start removing it too.
    await redis.hdel(this.key, DESCRIPTION);
    const queue = new bullmq.Queue(this.name, { ...this.queueOptions, skipMetasUpdate: true }).on('error', () => {});
    try {
      await queue.obliterate({ force: true });
    } catch (error) {
      // BullMQ pauses a queue to delete it. The pause is gone if somebody else has deleted the queue meanwhile.
      if (!/non-paused/.test((error as Error).message)) throw error;
    } finally {
      await queue.close();
    }
    await redis.multi().del(this.key).srem(RUNS, this.name).exec();
  }
}
