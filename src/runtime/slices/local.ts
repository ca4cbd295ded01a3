/** Cuts a contraction into slices: blocks of some of its indices. The host only moves the data of each in and out. */

import type { DType } from '../../base/dtype.js';
import { allocate, dtypeOf, type Tensor } from '../../base/tensor.js';
import { type Index, type IndexMap, indicesOf, isStrided } from '../../ir/index-map.js';
import { type ContractNode, indicesIn } from '../../ir/node.js';
import { rowMajorStrides } from '../../ir/size.js';

/** The part of each sliced index that a slice covers. */
export type Ranges = ReadonlyMap<Index, { readonly start: number; readonly size: number }>;

/** Blocks are strided copies, so no index map may wrap or leave its axis. */
export function canSlice({ operands, result, shape }: ContractNode): boolean {
  const sides = [...operands.map(({ node, axes }) => ({ axes, shape: node.shape })), { axes: result, shape }];
  const read = new Set(indicesIn(operands));
  if ([...read].some((index) => index.size === 0)) return false;
  const isRegular = sides.every((side) => side.axes.every((axis, at) => isStrided(axis, side.shape[at])));
  return isRegular && indicesOf(result).every((index) => read.has(index));
}

export function blockShape(axes: readonly IndexMap[], ranges: Ranges): number[] {
  return indicesOf(axes).map((index) => ranges.get(index)?.size ?? (index.size as number));
}

/** Calls `visit` for each row of a block, in order, with where it lies in the whole tensor and in the block. */
function forEachRow(
  shape: readonly number[],
  axes: readonly IndexMap[],
  ranges: Ranges,
  visit: (whole: number, step: number, block: number, length: number) => void,
): void {
  const [indices, sizes] = [indicesOf(axes), blockShape(axes, ranges)];
  const steps = indices.map(() => 0);
  let first = 0;
  for (const [at, stride] of (rowMajorStrides(shape) as number[]).entries()) {
    first += stride * (axes[at].offset as number);
    for (const { index, coefficient } of axes[at].terms) {
      steps[indices.indexOf(index)] += stride * (coefficient as number);
      first += stride * (coefficient as number) * (ranges.get(index)?.start ?? 0);
    }
  }
  let block = 0;
  const walk = (depth: number, whole: number): void => {
    if (depth < sizes.length - 1) for (let at = 0; at < sizes[depth]; at++) walk(depth + 1, whole + at * steps[depth]);
    else {
      visit(whole, steps[depth] ?? 0, block, sizes[depth] ?? 1);
      block += sizes[depth] ?? 1;
    }
  };
  walk(0, first);
}

/** A block of an operand, with one axis for each of its indices. */
export function readBlock({ data, shape }: Tensor, axes: readonly IndexMap[], ranges: Ranges): Tensor {
  const sizes = blockShape(axes, ranges);
  const block = allocate(dtypeOf(data) as DType, sizes);
  forEachRow(shape, axes, ranges, (from, step, to, length) => {
    if (step === 1 && length > 32) block.set(data.subarray(from, from + length), to);
    else for (let at = 0; at < length; at++) block[to + at] = data[from + at * step];
  });
  return { data: block, shape: sizes };
}

export class Slicing {
  readonly count: number;
  /** Those that the result lacks turn fastest, so that each block of the result is finished before the next begins. */
  private readonly indices: readonly Index[];
  private readonly slicesPerBlock: number;

  constructor(
    private readonly node: ContractNode,
    private readonly blocks: ReadonlyMap<Index, number>,
  ) {
    const kept = new Set(indicesOf(node.result));
    const summed = [...blocks.keys()].filter((index) => !kept.has(index));
    const countOf = (indices: readonly Index[]): number =>
      indices.reduce((count, index) => count * this.parts(index), 1);
    this.indices = [...summed, ...[...blocks.keys()].filter((index) => kept.has(index))];
    this.slicesPerBlock = countOf(summed);
    this.count = countOf(this.indices);
  }

  rangesOf(slice: number): Ranges {
    let rest = slice;
    return new Map(
      this.indices.map((index) => {
        const block = this.blocks.get(index) as number;
        const start = (rest % this.parts(index)) * block;
        rest = Math.floor(rest / this.parts(index));
        return [index, { start, size: Math.min(block, (index.size as number) - start) }];
      }),
    );
  }

  /** Gives the result, and a function to call with each slice's part in turn. Parts are summed in f64. */
  collector(): { result: Tensor; add(part: Tensor): void } {
    const shape = [...this.node.shape] as number[];
    const data = allocate(this.node.dtype as DType, shape);
    let [slice, sum] = [0, new Float64Array(0)];
    const add = (part: Tensor): void => {
      if (slice % this.slicesPerBlock === 0) sum = new Float64Array(part.data);
      else for (let at = 0; at < sum.length; at++) sum[at] += part.data[at];
      if (++slice % this.slicesPerBlock > 0) return;
      forEachRow(shape, this.node.result, this.rangesOf(slice - 1), (to, step, from, length) => {
        for (let at = 0; at < length; at++) data[to + at * step] += sum[from + at];
      });
    };
    return { result: { data, shape }, add };
  }

  private parts(index: Index): number {
    return Math.ceil((index.size as number) / (this.blocks.get(index) as number));
  }
}
