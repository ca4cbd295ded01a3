/**
 * Finds the order of a job, and under a limit on its memory the slicing too. The planner counts the elements that are
 * alive. A kernel also needs scratch space, and may never store some intermediates, so its own memory plan has the last
 * word: a slicing that turns out too large is cut further.
 */

import { BYTES } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import { formatBytes } from '../../base/units.js';
import { peakOfOrder } from '../../plan/memory.js';
import type { Order, SearchOptions } from '../../plan/network.js';
import type { Path } from '../../plan/path.js';
import { findOrder, HOPELESS_EXCESS, MAX_EXACT_ON_BUDGET, orderFromPath } from '../../plan/search.js';
import { sliceOrder } from '../../plan/slice.js';
import { Contraction, type LabelledJob } from './contraction.js';
import { canSlice } from './slicing.js';

/** Cutting further aims this far below the limit, so that it is seldom needed twice. */
const SHRINK = 0.9;
/** It gets this share of the iterations that were spent before, up to a most. */
const RECUT_SHARE = 0.25;
const MAX_RECUT_ITERATIONS = 5e6;
/** The share of a time budget that is kept back for the memory plans of kernels, and for cutting further. */
const CHECK_SHARE = 0.15;

export interface FitOptions extends SearchOptions {
  /** An order to use without searching. */
  readonly path?: Path;
  readonly memoryLimit: number;
}

export interface Planned extends Pick<Order, 'optimal' | 'iterations'> {
  readonly contraction: Contraction;
}

function refuse(limit: number, least: number, why: string): never {
  const figures = `A memoryLimit of ${limit} bytes cannot be met. The least possible is ${least} (${formatBytes(least)})`;
  throw new EinloomError('memory', `${figures}, ${why}.`);
}

/** The contraction of a job that needs at most `memoryLimit` bytes. */
export function planContraction(source: LabelledJob, { path, memoryLimit, ...search }: FitOptions): Planned {
  const start = performance.now();
  const { network } = source.labelled;
  const isSliceable = canSlice(source.node) && !network.windows?.length;
  const elements = Math.floor(memoryLimit / BYTES[source.job.dtype]);
  const order = path ? orderFromPath(network, path) : findOrder(network, search, isSliceable ? elements : Infinity);
  const whole = new Contraction(source, order);
  const unsliced = { contraction: whole, optimal: order.optimal, iterations: order.iterations };
  if (memoryLimit === Infinity) return unsliced;

  const excess = peakOfOrder(network, order) / elements;
  // The memory plan of a large network takes seconds.
  const isHopeless = isSliceable && !path && excess > HOPELESS_EXCESS && network.inputs.length > MAX_EXACT_ON_BUDGET;
  if (!isHopeless && whole.peakBytes <= memoryLimit) return unsliced;
  if (!isSliceable) {
    const why = 'since only contractions without windows, padding, cycles or broadcasts can be sliced';
    refuse(memoryLimit, whole.peakBytes, why);
  }
  const spent = order.iterations ?? 0;
  const { iterations = Infinity, timeBudgetMs = Infinity } = search;
  const rest = {
    ...search,
    iterations: path || excess <= 1 ? 0 : iterations - spent,
    timeBudgetMs: Math.max(0, (1 - CHECK_SHARE) * timeBudgetMs - (performance.now() - start)),
  };
  return (
    sliced(whole, memoryLimit, rest) ?? { contraction: finest(whole, memoryLimit), optimal: false, iterations: spent }
  );
}

function sliced({ source, order }: Contraction, limit: number, search: SearchOptions): Planned | undefined {
  const { network } = source.labelled;
  let found = sliceOrder(network, { order }, Math.floor(limit / BYTES[source.job.dtype]), search);
  const iterations = (order.iterations ?? 0) + (found?.order.iterations ?? 0);
  // It has no clock, so that the seed and the iterations still name the result.
  const recut = {
    ...search,
    timeBudgetMs: undefined,
    iterations: Math.min(RECUT_SHARE * iterations, MAX_RECUT_ITERATIONS),
  };
  while (found) {
    const contraction = new Contraction(source, found.order, found.blocks);
    if (contraction.peakBytes <= limit) return { contraction, optimal: false, iterations };
    const elements = (peakOfOrder(contraction.slice, found.order) * SHRINK * limit) / contraction.peakBytes;
    found = sliceOrder(network, found, Math.floor(elements), recut);
  }
  return undefined;
}

/** Slices every index into single positions. */
function finest(whole: Contraction, limit: number): Contraction {
  const { source, path } = whole;
  const { network } = source.labelled;
  const ones = network.sizes.map(() => 1);
  const blocks = new Map(network.sizes.flatMap((size, label) => (size > 1 ? [[label, 1] as const] : [])));
  const contraction = new Contraction(source, orderFromPath({ ...network, sizes: ones }, path), blocks, false);
  if (contraction.peakBytes <= limit) return contraction;
  return refuse(limit, Math.min(contraction.peakBytes, whole.peakBytes), 'with every index sliced');
}
