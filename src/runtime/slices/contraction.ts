/** One einsum with its order and its slicing settled, and the search that settles them under a memory limit. */

import { BYTES, type FloatType } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import type { Tensor } from '../../base/tensor.js';
import { formatBytes } from '../../base/units.js';
import { peakBytes, planCpu } from '../../codegen/cpu/plan.js';
import { Namer } from '../../codegen/explain/formula.js';
import { type Labelled, labelContraction } from '../../codegen/order/labels.js';
import { input } from '../../ir/build.js';
import { type Index, indicesFor, plain } from '../../ir/index-map.js';
import type { ContractNode, Node } from '../../ir/node.js';
import { buildEinsum, type Expression } from '../../ir/notation/einsum.js';
import type { Order } from '../../plan/network.js';
import { findOrder, followPath, numpyPath, orderFromPath } from '../../plan/search.js';
import { type SlicingOptions, sliceOrder } from '../../plan/slice.js';
import type { BackendOptions } from '../eager.js';
import { apply, type Operation } from '../trace/lift.js';
import { hostMachine } from '../wasm/features.js';
import { blockShape, canSlice, readBlock, Slicing } from './local.js';

export interface Job {
  readonly expression: Expression;
  readonly shapes: readonly (readonly number[])[];
  readonly sizes?: Readonly<Record<string, number>>;
  readonly dtype: FloatType;
}

/** A job as the planner sees it. */
export interface Problem {
  readonly job: Job;
  readonly node: ContractNode;
  readonly labelled: Labelled;
  /** By label, and distinct. */
  readonly names: readonly string[];
}

export function problemOf(job: Job): Problem {
  const operands = job.shapes.map((shape, at) => input(`operand ${at}`, shape, job.dtype));
  const built = buildEinsum(job.expression, operands, job.sizes);
  // The identity builds no node, but still has an order: one step that copies.
  const axes = indicesFor(built.shape).map(plain);
  const node = (
    built.kind === 'contract' ? built : { ...built, kind: 'contract', operands: [{ node: built, axes }], result: axes }
  ) as ContractNode;
  const labelled = labelContraction(node);
  return { job, node, labelled, names: labelled.indices.map(new Namer<Index>(({ name }) => name).name) };
}

export class Contraction {
  readonly path: [number, number][];
  readonly slicing: Slicing;
  private readonly operation: Operation;
  private peak?: number;

  /** `blocks` has the block size of each label that is sliced, and `order` is for one slice. */
  constructor(
    readonly problem: Problem,
    readonly order: Order,
    readonly blocks: ReadonlyMap<number, number> = new Map(),
  ) {
    const { job, node, labelled } = problem;
    const { inputs, output } = labelled.network;
    const path = numpyPath(order, inputs.length);
    const [expression, sizes] = blocks.size > 0 ? [{ inputs, output }] : [job.expression, job.sizes];
    this.path = path;
    this.slicing = new Slicing(node, new Map([...blocks].map(([label, size]) => [labelled.indices[label], size])));
    this.operation = {
      key: `planned${JSON.stringify([expression, sizes, path])}`,
      build: (...nodes: Node[]) => [buildEinsum(expression, nodes, sizes)],
      planner: followPath(path, inputs.length),
    };
  }

  /** From the memory plan of the kernel itself. The first slice is as large as any. */
  get peakBytes(): number {
    if (this.peak !== undefined) return this.peak;
    const { job, node } = this.problem;
    const ranges = this.slicing.rangesOf(0);
    const inputs = node.operands.map(({ axes }, at) =>
      input(`operand ${at}`, this.blocks.size > 0 ? blockShape(axes, ranges) : job.shapes[at], job.dtype),
    );
    const outputs = [{ name: 'result', node: this.operation.build(...inputs)[0] }];
    this.peak = peakBytes(
      planCpu({ inputs, outputs, updates: [] }, hostMachine(), this.operation.planner ?? findOrder),
    );
    return this.peak;
  }

  run(operands: readonly Tensor[], on?: BackendOptions): Tensor {
    const collector = this.collector();
    for (let slice = 0; slice < this.slicing.count; slice++) collector.add(this.runSlice(slice, operands, on));
    return collector.result;
  }

  runSlice(slice: number, operands: readonly Tensor[], on?: BackendOptions): Tensor {
    const ranges = this.slicing.rangesOf(slice);
    const cut = ({ axes }: ContractNode['operands'][number], at: number): Tensor =>
      readBlock(operands[at], axes, ranges);
    return apply({ ...this.operation, on }, this.blocks.size > 0 ? this.problem.node.operands.map(cut) : operands)[0];
  }

  /** Gives the result, once `add` has been called with each slice's part in turn. */
  collector(): { readonly result: Tensor; add(part: Tensor): void } {
    if (this.blocks.size > 0) return this.slicing.collector();
    const whole = {
      result: undefined as unknown as Tensor,
      add(part: Tensor): void {
        whole.result = part;
      },
    };
    return whole;
  }
}

/** The planner counts elements. Scratch space and alignment show only in a kernel's own plan, so it may take a few tries. */
const SHRINK = 0.9;

/** Slices a contraction until it needs at most `limit` bytes. */
export function withinMemory(whole: Contraction, limit: number, options: SlicingOptions): Contraction {
  if (whole.peakBytes <= limit) return whole;
  const { problem, order } = whole;
  const { network } = problem.labelled;
  const refuse = (least: number, why: string): never => {
    const figures = `A memoryLimit of ${limit} bytes cannot be met. The least possible is ${least} (${formatBytes(least)})`;
    throw new EinloomError('memory', `${figures}, ${why}.`);
  };
  if (!canSlice(problem.node) || network.windows?.length) {
    refuse(whole.peakBytes, 'since only contractions without windows, padding, cycles or broadcasts can be sliced');
  }
  for (let elements = limit / BYTES[problem.job.dtype]; elements >= 1; ) {
    const found = sliceOrder(network, order, Math.floor(elements), options);
    if (!found) break;
    const sliced = new Contraction(problem, found.order, found.blocks);
    if (sliced.peakBytes <= limit) return sliced;
    elements *= (SHRINK * limit) / sliced.peakBytes;
  }
  const ones = network.sizes.map(() => 1);
  const blocks = new Map(network.sizes.flatMap((size, label) => (size > 1 ? [[label, 1] as const] : [])));
  const finest = new Contraction(problem, orderFromPath({ ...network, sizes: ones }, whole.path), blocks);
  return finest.peakBytes <= limit
    ? finest
    : refuse(Math.min(finest.peakBytes, whole.peakBytes), 'with every index sliced');
}
