/**
 * One einsum with its order and its slicing settled, as the kernels that compute it. A sliced one may have two: the
 * work that depends on no slice runs once, and its results are operands of the kernel that runs for each slice.
 */

import { BYTES, type ComplexType, type FloatType } from '../../base/dtype.js';
import { peakBytes, planCpu } from '../../codegen/cpu/plan.js';
import { Namer } from '../../codegen/explain/formula.js';
import { type Labelled, labelContraction } from '../../codegen/order/labels.js';
import { input } from '../../ir/build.js';
import { type Index, indicesFor, plain } from '../../ir/index-map.js';
import type { ContractNode, Node, Semiring } from '../../ir/node.js';
import { buildEinsum, buildEinsumIn, type Expression } from '../../ir/notation/einsum.js';
import { type BlockSizes, NO_BLOCKS, sliceOf } from '../../plan/blocks.js';
import { countSliced, type Subtree, splitInvariant } from '../../plan/invariant.js';
import { sizeOf } from '../../plan/labels.js';
import { multiplyAddsOf, type Network, type Order } from '../../plan/network.js';
import { findOrder, followPath, followPaths, numpyPath } from '../../plan/search.js';
import { rescaling } from '../rescale.js';
import { type Operation, programOn } from '../trace/lift.js';
import { hostMachine } from '../wasm/features.js';
import { Slicing } from './slicing.js';

/** What is to be computed, as plain data. */
export interface ContractionJob {
  readonly expression: Expression;
  readonly shapes: readonly (readonly number[])[];
  readonly sizes?: Readonly<Record<string, number>>;
  readonly dtype: FloatType | ComplexType;
  readonly rescale?: boolean;
  readonly semiring?: Semiring;
}

/** A job as the planner sees it. */
export interface LabelledJob {
  readonly job: ContractionJob;
  readonly node: ContractNode;
  readonly labelled: Labelled;
  /** By label, and distinct. */
  readonly names: readonly string[];
}

export function labelJob(job: ContractionJob): LabelledJob {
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

/** One kernel. Its operands and results are tensors of the order: the inputs, and then the result of each step. */
export interface ContractionStage {
  readonly operands: readonly number[];
  readonly results: readonly number[];
  /** Of the operands, in a slice of whole blocks. */
  readonly shapes: ContractionJob['shapes'];
  readonly operation: Operation;
}

/** An einsum as it was written, which may have index expressions that a slice cannot. */
function wholeStage(
  { expression, shapes, sizes, semiring }: ContractionJob,
  order: Order,
  path: Subtree['path'],
): ContractionStage {
  const operation = {
    key: `planned${JSON.stringify([expression, sizes, path, semiring])}`,
    build: (...nodes: Node[]) => [buildEinsumIn(semiring, expression, nodes, sizes)],
    planner: followPath(path, shapes.length),
  };
  return { operands: [...shapes.keys()], results: [shapes.length + order.steps.length - 1], shapes, operation };
}

function slicedStage({ semiring }: ContractionJob, subtrees: readonly Subtree[]): ContractionStage {
  const expressions = subtrees.map(({ network: { inputs, output } }) => ({ inputs, output }));
  const operation = {
    key: `sliced${JSON.stringify([expressions, subtrees.map(({ path }) => path), semiring])}`,
    build: (...nodes: Node[]) =>
      expressions.map((each) => buildEinsumIn(semiring, each, nodes.splice(0, each.inputs.length))),
    planner: followPaths(subtrees),
  };
  return {
    operands: subtrees.flatMap(({ operands }) => operands),
    results: subtrees.map(({ result }) => result),
    shapes: subtrees.flatMap(({ network: { inputs, sizes } }) => inputs.map((each) => each.map((at) => sizes[at]))),
    operation,
  };
}

/** From the memory plan of the kernel itself. */
export function peakBytesOf(
  { shapes, operation }: Pick<ContractionStage, 'shapes' | 'operation'>,
  dtype: ContractionJob['dtype'],
): number {
  const inputs = shapes.map((shape, at) => input(`operand ${at}`, shape, dtype));
  return peakBytes(planCpu(programOn(operation, inputs), hostMachine(), operation.planner ?? findOrder));
}

export class Contraction {
  readonly path: [number, number][];
  readonly isSliced: boolean;
  /** The network of one slice, with block sizes in place of sizes. */
  readonly slice: Network;
  readonly slicing: Slicing;
  /** Of all the slices together, and of the same order without slicing. */
  readonly multiplyAdds: { readonly sliced: number; readonly unsliced: number };
  /** The work that depends on no slice, if there is any. */
  readonly once?: ContractionStage;
  readonly perSlice: ContractionStage;
  /** The results of `once`, which the host holds throughout a run. */
  private readonly invariantBytes: number;
  private peak?: number;

  /** `order` is for one slice. Unless it `sharesInvariant`, each slice does all of its steps. */
  constructor(
    readonly source: LabelledJob,
    readonly order: Order,
    readonly blocks: BlockSizes = NO_BLOCKS,
    sharesInvariant = true,
  ) {
    const { job, node, labelled } = source;
    const { network, indices } = labelled;
    this.path = numpyPath(order, network.inputs.length);
    this.isSliced = blocks.size > 0;
    this.slice = sharesInvariant ? sliceOf(network, blocks) : { ...sliceOf(network, blocks), constant: undefined };
    const whole = indices.some((index) => index.size === 0) ? 0 : multiplyAddsOf(order);
    this.multiplyAdds = this.isSliced
      ? countSliced(network, this.slice, order, blocks)
      : { sliced: whole, unsliced: whole };
    const byIndex = new Map([...blocks].map(([label, size]) => [indices[label], size]));
    this.slicing = new Slicing(node, byIndex, this.multiplyAdds.sliced);

    const { invariant = [], rest } = this.isSliced ? splitInvariant(this.slice, order) : {};
    const scaled = (stage: ContractionStage): ContractionStage =>
      job.rescale ? { ...stage, operation: rescaling(stage.operation) } : stage;
    if (invariant.length > 0) this.once = scaled(slicedStage(job, invariant));
    this.perSlice = scaled(rest ? slicedStage(job, [rest]) : wholeStage(job, order, this.path));
    const held = invariant.reduce((sum, { network: { output, sizes } }) => sum + sizeOf(output, sizes), 0);
    this.invariantBytes = held * BYTES[job.dtype];
  }

  /** The first slice is as large as any. */
  get peakBytes(): number {
    const { dtype } = this.source.job;
    const stages = this.once ? [this.once, this.perSlice] : [this.perSlice];
    this.peak ??= this.invariantBytes + Math.max(...stages.map((stage) => peakBytesOf(stage, dtype)));
    return this.peak;
  }
}
