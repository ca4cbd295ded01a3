/** Finds the order and the slicing of a job under a limit on its memory. */

import { BYTES } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import { formatBytes } from '../../base/units.js';
import { orderFromPath } from '../../plan/search.js';
import { type SlicingOptions, sliceOrder } from '../../plan/slice.js';
import { Contraction } from './contraction.js';
import { canSlice } from './slicing.js';

/** The planner counts elements. Scratch space and alignment show only in a kernel's own plan, so it may take a few tries. */
const SHRINK = 0.9;

/** Slices a contraction until it needs at most `limit` bytes. */
export function withinMemory(whole: Contraction, limit: number, options: SlicingOptions): Contraction {
  if (whole.peakBytes <= limit) return whole;
  const { source, order } = whole;
  const { network } = source.labelled;
  const refuse = (least: number, why: string): never => {
    const figures = `A memoryLimit of ${limit} bytes cannot be met. The least possible is ${least} (${formatBytes(least)})`;
    throw new EinloomError('memory', `${figures}, ${why}.`);
  };
  if (!canSlice(source.node) || network.windows?.length) {
    refuse(whole.peakBytes, 'since only contractions without windows, padding, cycles or broadcasts can be sliced');
  }
  for (let elements = limit / BYTES[source.job.dtype]; elements >= 1; ) {
    const found = sliceOrder(network, order, Math.floor(elements), options);
    if (!found) break;
    const sliced = new Contraction(source, found.order, found.blocks);
    if (sliced.peakBytes <= limit) return sliced;
    elements *= (SHRINK * limit) / sliced.peakBytes;
  }
  const ones = network.sizes.map(() => 1);
  const blocks = new Map(network.sizes.flatMap((size, label) => (size > 1 ? [[label, 1] as const] : [])));
  const finest = new Contraction(source, orderFromPath({ ...network, sizes: ones }, whole.path), blocks, false);
  return finest.peakBytes <= limit
    ? finest
    : refuse(Math.min(finest.peakBytes, whole.peakBytes), 'with every index sliced');
}
