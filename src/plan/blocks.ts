/** The blocks that labels are sliced into, and the network of one slice. */
import type { Network } from './network.js';

/** The block size of each label that is sliced. The last block of a label may be shorter. */
export type BlockSizes = ReadonlyMap<number, number>;

export const NO_BLOCKS: BlockSizes = new Map();

/** A label up to this size is cut into single positions. A larger one is halved, to keep inner loops long. */
export const SMALL_LABEL = 4;

export const blockCount = (size: number, block: number): number => Math.ceil(size / block);

/** The smallest block that cuts a label into `count` blocks or fewer. */
export const blockFor = (size: number, count: number): number => Math.ceil(size / count);

/** The block after one more cut. */
export function finerBlock(size: number, block: number): number {
  return size <= SMALL_LABEL ? 1 : blockFor(size, blockCount(size, Math.ceil(block / 2)));
}

/** The block after one cut fewer. */
export function coarserBlock(size: number, block: number): number {
  return size <= SMALL_LABEL ? size : blockFor(size, blockCount(size, 2 * block));
}

export function sliceCount(sizes: readonly number[], blocks: Iterable<readonly [number, number]>): number {
  return [...blocks].reduce((count, [label, block]) => count * blockCount(sizes[label], block), 1);
}

/** The network of one slice. The inputs with no sliced label are its constants, whose work all the slices share. */
export function sliceOf(whole: Network, blocks: BlockSizes): Network {
  if (blocks.size === 0) return whole;
  const sizes = whole.sizes.map((size, label) => blocks.get(label) ?? size);
  const constant = whole.inputs.map((labels) => !labels.some((label) => blocks.has(label)));
  return { ...whole, sizes, constant, runs: sliceCount(whole.sizes, blocks) };
}
