/**
 * A model of a GPU's time, by which strategies, layouts and chains are compared. Its unit is one instruction of one
 * thread. The constants describe no one device: they are round figures for the ratios that discrete and integrated GPUs
 * share, and they have not been fitted to timings.
 *
 * A warp is the threads that issue an instruction together. Memory serves a warp in sectors, so a load costs as many
 * transactions as the sectors that its threads touch: 4 for neighboring floats, and 32 for floats a row apart.
 */
import { BYTES } from '../../base/dtype.js';
import { sumOf } from '../../base/totals.js';
import type { MapOp } from '../../ir/elementwise.js';
import { type Index, volume } from '../../ir/index-map.js';
import { hinted } from '../../ir/size.js';
import {
  type Buffer,
  type Expr,
  hintedBytes,
  indicesOfAccess,
  type LoopNest,
  readsOf,
  subexpressions,
} from '../loop-nest.js';

export const WARP = 32;
export const SECTOR_BYTES = 32;
/** The most threads in a workgroup, which is what a device in compatibility mode allows. */
export const MAX_THREADS = 128;
/** For a workgroup whose threads share nothing. */
export const PLAIN_THREADS = 64;
/** About as many workgroups as keep a large GPU busy. */
export const BUSY_GROUPS = 64;
/** A dispatch with this many multiply-adds should keep it busy. */
export const HEAVY_WORK = 1e6;

const BUSY_THREADS = BUSY_GROUPS * PLAIN_THREADS;
/** What a dispatch with no work costs. */
const DISPATCH_COST = 2 ** 23;
/** A byte to or from the device's memory. */
const BYTE_COST = 8;
/** What a thread spends on finding its counters. */
const START_COST = 16;
export const BARRIER_COST = 24;
/** Issuing a load or a store, with the addition for its address. */
const ISSUE_COST = 2;
const SECTOR_COST = 2;
/** A sector that is only partly used may have left the cache when the rest is wanted. */
const WASTE_COST = 6;
/** Sectors lie in cache lines, each of which is looked up on its own. */
const LINE_BYTES = 128;
const LINE_COST = 2;
/** Workgroup memory moves a sector's worth in half the time. */
const LOCAL_SECTOR_COST = 1;
/** About how many registers a thread needs besides two for each of its results. */
const BASE_REGISTERS = 24;
/** A core has a quarter as much workgroup memory as it has registers, which is a byte for each of them. */
const BYTES_PER_REGISTER = 1;

const PLAIN_OPS: readonly MapOp[] = ['add', 'sub', 'mul', 'neg', 'abs', 'relu', 'where', 'maximum', 'minimum'];
/** The instructions of any other operation. */
const FUNCTION_COST = 8;

export const count = (loops: readonly Index[]): number => hinted(volume(loops));

/** About how many instructions an expression's arithmetic takes. */
export function operationsIn(expr: Expr): number {
  let total = 0;
  for (const part of subexpressions(expr))
    if (part.kind === 'apply') total += PLAIN_OPS.includes(part.op) ? 1 : FUNCTION_COST;
  return total;
}

/** Neighboring threads that are `stride` bytes apart in memory. */
export interface ThreadRun {
  readonly threads: number;
  readonly stride: number;
}

/** Threads that each go on where the last left off. */
export const contiguous = (bytes: number): ThreadRun[] => [{ threads: WARP, stride: bytes }];

/** One load or store, for each thread of a warp in which each moves `bytes`. The runs are in order, the fastest first. */
export function accessCost(runs: readonly ThreadRun[], bytes: number, isLocal = false): number {
  const inWarp: ThreadRun[] = [];
  let room = WARP;
  for (const { threads, stride } of runs) {
    if (stride > 0 && room > 1) inWarp.push({ threads: Math.min(threads, room), stride });
    room /= Math.max(1, threads);
  }
  let length = bytes;
  let pieces = 1;
  for (const { threads, stride } of inWarp.sort((a, b) => a.stride - b.stride)) {
    if (stride <= Math.max(length, SECTOR_BYTES)) length += stride * (threads - 1);
    else pieces *= threads;
  }
  const sectors = Math.min(WARP, pieces * Math.ceil(length / SECTOR_BYTES));
  // Threads that read the same address still need a copy each.
  const delivery = bytes / 4;
  if (isLocal) return ISSUE_COST + LOCAL_SECTOR_COST * Math.max(delivery, sectors);
  const lines = Math.min(WARP, pieces * Math.ceil(length / LINE_BYTES));
  const asked = inWarp.reduce((total, { threads }) => total * threads, Math.min(bytes, inWarp[0]?.stride ?? bytes));
  const wasted = Math.max(0, sectors - Math.ceil(asked / SECTOR_BYTES));
  return ISSUE_COST + Math.max(delivery, SECTOR_COST * sectors) + LINE_COST * lines + WASTE_COST * wasted;
}

export interface LaunchShape {
  readonly groups: number;
  readonly threads: number;
  /** What each thread costs. */
  readonly perThread: number;
  /** How many results it keeps in registers. */
  readonly results: number;
  readonly workgroupBytes: number;
  readonly multiplyAdds: number;
}

/** What all the threads of a dispatch cost. A device takes as long over a few threads as over enough to fill it. Workgroup memory is zeroed for each workgroup. */
export function launchCost({ groups, threads, perThread, results, workgroupBytes, multiplyAdds }: LaunchShape): number {
  const zeroing = workgroupBytes > 0 ? BARRIER_COST + (workgroupBytes / threads) * LOCAL_SECTOR_COST : 0;
  // With more than its share of workgroup memory, fewer workgroups run at once to hide each other's waits.
  const share = threads * BYTES_PER_REGISTER * (BASE_REGISTERS + 2 * results);
  const crowding = Math.sqrt(Math.max(1, workgroupBytes / share));
  const starving = multiplyAdds >= HEAVY_WORK && groups < BUSY_GROUPS ? (4 * BUSY_GROUPS) / groups : 1;
  const slots = groups * Math.max(threads, WARP) * crowding + BUSY_THREADS;
  return (START_COST + perThread + zeroing) * slots * starving;
}

/**
 * The whole of a dispatch whose threads cost `threadCost`. It brings in what its nests read and sends out what they write,
 * once each, except for the buffers that it keeps on the chip. That and the threads' work largely overlap.
 */
export function dispatchCost(threadCost: number, nests: readonly LoopNest[], kept: readonly Buffer[] = []): number {
  const touched = new Map<Buffer, number>();
  for (const access of nests.flatMap((nest) => [nest.store, ...readsOf(nest)])) {
    const { buffer } = access;
    const bytes = Math.min(hintedBytes(buffer), count(indicesOfAccess(access)) * BYTES[buffer.dtype]);
    if (!kept.includes(buffer)) touched.set(buffer, Math.max(bytes, touched.get(buffer) ?? 0));
  }
  const bytes = sumOf([...touched.values()]);
  return DISPATCH_COST + Math.hypot(threadCost, BYTE_COST * bytes);
}
