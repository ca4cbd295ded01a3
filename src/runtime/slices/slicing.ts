/**
 * How a contraction is divided. Some of its indices are cut into *blocks*, and a *slice* is one block of each of them.
 * A slice gives a term of one block of the result. A *batch* is a run of consecutive slices for the same block of the
 * result, and is the unit of work to hand out or to save.
 *
 * `ij,jk->ik` with `i` in 2 blocks and `j` in 3 has 6 slices: 0 to 2 add up to the upper half, and 3 to 5 to the lower.
 */

import { arrayLength, type DType } from '../../base/dtype.js';
import { allocate, type Tensor, tensorOf, typeOfTensor } from '../../base/tensor.js';
import { type Index, type IndexMap, indicesOf, isStrided } from '../../ir/index-map.js';
import { type ContractNode, indicesIn } from '../../ir/node.js';
import { rowMajorStrides } from '../../ir/size.js';

/** A batch has at most about this many multiply-adds, unless one slice has more. That is a fraction of a second. */
const BATCH_MULTIPLY_ADDS = 2 ** 31;
/** What it takes to start a slice, in the time of multiply-adds, for each operand. */
const OPERAND_MULTIPLY_ADDS = 2 ** 15;
/** A smaller job still has this many batches, if it has the slices, so that workers can share it evenly. */
const MIN_BATCHES = 64;
/** A shorter row is quicker to copy element by element. */
const MIN_BULK_COPY = 32;

/** The part of each sliced index that a slice covers. */
export type Ranges = ReadonlyMap<Index, { readonly start: number; readonly size: number }>;

/** The slices from `start` up to, but without, `end`. */
export interface SliceRange {
  readonly start: number;
  readonly end: number;
}

/** Blocks are strided copies, so no index map may wrap or leave its axis. */
export function canSlice({ operands, result, shape }: ContractNode): boolean {
  const sides = [...operands.map(({ node, axes }) => ({ axes, shape: node.shape })), { axes: result, shape }];
  const read = new Set(indicesIn(operands));
  if ([...read].some((index) => index.size === 0)) return false;
  const isRegular = sides.every((side) => side.axes.every((map, axis) => isStrided(map, side.shape[axis])));
  return isRegular && indicesOf(result).every((index) => read.has(index));
}

/** A block of a tensor has one axis for each of the tensor's indices. */
export function blockShape(axes: readonly IndexMap[], ranges: Ranges): number[] {
  return indicesOf(axes).map((index) => ranges.get(index)?.size ?? (index.size as number));
}

/** Calls `visit` for each row of a block, in order, with where it lies in the whole tensor and in the block. */
function forEachRow(
  shape: readonly number[],
  axes: readonly IndexMap[],
  ranges: Ranges,
  visit: (inWhole: number, stride: number, inBlock: number, length: number) => void,
): void {
  const indices = indicesOf(axes);
  const sizes = blockShape(axes, ranges);
  const strides = indices.map(() => 0);
  let first = 0;
  for (const [axis, stride] of (rowMajorStrides(shape) as number[]).entries()) {
    first += stride * (axes[axis].offset as number);
    for (const { index, coefficient } of axes[axis].terms) {
      strides[indices.indexOf(index)] += stride * (coefficient as number);
      first += stride * (coefficient as number) * (ranges.get(index)?.start ?? 0);
    }
  }
  let inBlock = 0;
  const walk = (depth: number, inWhole: number): void => {
    if (depth < sizes.length - 1) {
      for (let at = 0; at < sizes[depth]; at++) walk(depth + 1, inWhole + at * strides[depth]);
      return;
    }
    visit(inWhole, strides[depth] ?? 0, inBlock, sizes[depth] ?? 1);
    inBlock += sizes[depth] ?? 1;
  };
  walk(0, first);
}

/**
 * As `forEachRow`, but by positions in the arrays that hold the tensor and the block. A row of complex numbers is one run
 * of values if it is contiguous, and otherwise a run of real parts and a run of imaginary ones.
 */
export function forEachRun(
  dtype: DType,
  shape: readonly number[],
  axes: readonly IndexMap[],
  ranges: Ranges,
  visit: (inWhole: number, wholeStride: number, inBlock: number, blockStride: number, length: number) => void,
): void {
  const width = arrayLength(dtype, 1);
  forEachRow(shape, axes, ranges, (inWhole, stride, inBlock, length) => {
    if (stride === 1) visit(width * inWhole, 1, width * inBlock, 1, width * length);
    else
      for (let part = 0; part < width; part++)
        visit(width * inWhole + part, width * stride, width * inBlock + part, width, length);
  });
}

/** A copy of one block of an operand. */
export function readBlock(tensor: Tensor, axes: readonly IndexMap[], ranges: Ranges): Tensor {
  const { data, shape } = tensor;
  const dtype = typeOfTensor(tensor);
  const sizes = blockShape(axes, ranges);
  const block = allocate(dtype, sizes);
  forEachRun(dtype, shape, axes, ranges, (from, stride, to, step, length) => {
    if (stride === 1 && length > MIN_BULK_COPY) block.set(data.subarray(from, from + length), to);
    else for (let at = 0; at < length; at++) block[to + at * step] = data[from + at * stride];
  });
  return tensorOf(dtype, block, sizes);
}

/** Numbers the slices and the batches. Both follow from the plan alone, and so are the same on every machine. */
export class Slicing {
  readonly sliceCount: number;
  readonly batchCount: number;
  /** How many slices add up to one block of the result. */
  readonly slicesPerBlock: number;
  /** Those that the result lacks turn fastest, so that each block of the result is finished before the next begins. */
  private readonly indices: readonly Index[];
  private readonly slicesPerBatch: number;
  private readonly batchesPerBlock: number;

  /** `blocks` has the block size of each sliced index, and `multiplyAdds` are those of all the slices. */
  constructor(
    node: ContractNode,
    private readonly blocks: ReadonlyMap<Index, number>,
    multiplyAdds: number,
  ) {
    const kept = new Set(indicesOf(node.result));
    const summed = [...blocks.keys()].filter((index) => !kept.has(index));
    const countOf = (indices: readonly Index[]): number =>
      indices.reduce((count, index) => count * this.blockCount(index), 1);
    this.indices = [...summed, ...[...blocks.keys()].filter((index) => kept.has(index))];
    this.slicesPerBlock = countOf(summed);
    this.sliceCount = countOf(this.indices);
    const perSlice = multiplyAdds / this.sliceCount + OPERAND_MULTIPLY_ADDS * node.operands.length;
    const most = Math.min(BATCH_MULTIPLY_ADDS / perSlice, this.sliceCount / MIN_BATCHES);
    this.slicesPerBatch = Math.max(1, Math.floor(most));
    this.batchesPerBlock = Math.ceil(this.slicesPerBlock / this.slicesPerBatch);
    this.batchCount = (this.sliceCount / this.slicesPerBlock) * this.batchesPerBlock;
  }

  slicesOf(batch: number): SliceRange {
    const blockStart = Math.floor(batch / this.batchesPerBlock) * this.slicesPerBlock;
    const start = blockStart + (batch % this.batchesPerBlock) * this.slicesPerBatch;
    return { start, end: Math.min(start + this.slicesPerBatch, blockStart + this.slicesPerBlock) };
  }

  batchOf(slice: number): number {
    const block = Math.floor(slice / this.slicesPerBlock);
    return block * this.batchesPerBlock + Math.floor((slice % this.slicesPerBlock) / this.slicesPerBatch);
  }

  /** The batches from a slice on, one at a time. If that slice is inside a batch, the first is the rest of that one. */
  *batchesFrom(slice: number): Generator<SliceRange> {
    for (let start = slice; start < this.sliceCount; ) {
      const { end } = this.slicesOf(this.batchOf(start));
      yield { start, end };
      start = end;
    }
  }

  rangesOf(slice: number): Ranges {
    let rest = slice;
    return new Map(
      this.indices.map((index) => {
        const block = this.blocks.get(index) as number;
        const start = (rest % this.blockCount(index)) * block;
        rest = Math.floor(rest / this.blockCount(index));
        return [index, { start, size: Math.min(block, (index.size as number) - start) }];
      }),
    );
  }

  private blockCount(index: Index): number {
    return Math.ceil((index.size as number) / (this.blocks.get(index) as number));
  }
}
