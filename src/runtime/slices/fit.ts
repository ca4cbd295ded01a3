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
import type { ContractionPath } from '../../plan/path.js';
import { findOrder, HOPELESS_EXCESS, MAX_EXACT_ON_BUDGET, orderFromPath } from '../../plan/search.js';
import { sliceOrder } from '../../plan/slice.js';
import { Contraction, type LabelledJob } from './contraction.js';
import { canSlice } from './slicing.js';

/** Cutting further aims this far below the limit, so that it is seldom needed twice. */
const SHRINK = 0.9;
/** Its search gets this share of the iterations that were spent before, up to a limit. */
const RECUT_SHARE = 0.25;
const MAX_RECUT_ITERATIONS = 5e6;
/** The share of a time budget that is kept back for the memory plans of kernels, and for cutting further. */
const CHECK_SHARE = 0.15;

export interface ContractionOptions extends SearchOptions {
  /** An order to use without searching. */
  readonly path?: ContractionPath;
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
export function planContraction(source: LabelledJob, { path, memoryLimit, ...search }: ContractionOptions): Planned {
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
  const { iterations = Infinity, timeBudgetMs = Infinity } = search;
  const spent = order.iterations ?? 0;
  const rest = {
    ...search,
    iterations: path ? 0 : iterations - spent,
    timeBudgetMs: Math.max(0, (1 - CHECK_SHARE) * timeBudgetMs - (performance.now() - start)),
  };
  const first = excess > 1 ? sliced(whole, elements, rest) : whole;
  const total = spent + (first === whole ? 0 : (first?.order.iterations ?? 0));
  const contraction = cutFurther(first, memoryLimit, { ...search, iterations: total }) ?? finest(whole, memoryLimit);
  return { contraction, optimal: false, iterations: total };
}

/** Undefined if no slicing has as few elements. */
function sliced(start: Contraction, elements: number, search: SearchOptions): Contraction | undefined {
  const found = sliceOrder(start.source.labelled.network, start, Math.floor(elements), search);
  return found && new Contraction(start.source, found.order, found.blocks);
}

/** `spent` is the search so far. This one has no clock, so that the seed and the iterations still name the result. */
function cutFurther(start: Contraction | undefined, limit: number, spent: SearchOptions): Contraction | undefined {
  const iterations = Math.min(RECUT_SHARE * (spent.iterations ?? 0), MAX_RECUT_ITERATIONS);
  let contraction = start;
  while (contraction && contraction.peakBytes > limit) {
    const { slice, order, peakBytes } = contraction;
    const elements = (peakOfOrder(slice, order) * SHRINK * limit) / peakBytes;
    contraction = sliced(contraction, elements, { objective: spent.objective, seed: spent.seed, iterations });
  }
  return contraction;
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
