/**
 * `bestAssignment`. A sliced contraction is run once for its values, to find the slice that wins each element of the
 * result. Only those slices are then traced back, which needs all their intermediates, and so may be sliced in turn.
 */

import type { DType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { checkChoice, checkOptions } from '../base/options.js';
import { allocate, type Tensor } from '../base/tensor.js';
import { Namer } from '../codegen/explain/formula.js';
import type { Index } from '../ir/index-map.js';
import { indicesIn, type Node, type Semiring, type SemiringNode, summedIndices } from '../ir/node.js';
import { buildEinsumIn, type Expression } from '../ir/notation/einsum.js';
import { networkOf } from '../ir/semiring-steps.js';
import { findOrder, orderFromPath } from '../plan/search.js';
import { BACKEND_OPTIONS, type BackendOptions, checkBackendOptions } from '../runtime/eager.js';
import { Contraction, labelJob, peakBytesOf } from '../runtime/slices/contraction.js';
import { planContraction } from '../runtime/slices/fit.js';
import { SliceRunner } from '../runtime/slices/local.js';
import { restore } from '../runtime/slices/saved.js';
import { blockShape, forEachRun, readBlock } from '../runtime/slices/slicing.js';
import {
  apply,
  expand,
  isComposite,
  isTracing,
  nodesFor,
  type Operation,
  type Result,
  type Value,
} from '../runtime/trace/lift.js';
import type { Promoted } from '../runtime/trace/result-types.js';
import { Traced } from '../runtime/trace/traced.js';
import { type EinsumOptions, isOptions, plainOperands } from './einsum.js';
import { checkedOperands, EINSUM_OPTIONS, Plan, plan } from './plan.js';
import { traceBack } from './traceback.js';

/** The options of `bestAssignment`. On traced values only `semiring` and `sizes` apply. */
export interface AssignmentOptions extends Omit<EinsumOptions, 'rescale' | 'semiring'> {
  /** `max-plus` by default. */
  semiring?: Exclude<Semiring, 'log'>;
}

/** What `bestAssignment` gives. */
export interface Assignment<T = Tensor, Positions = T> {
  /** The result of the einsum. */
  value: T;
  /** By the name of each summed index: its i32 position, in the shape of `value`. */
  positions: Record<string, Positions>;
}

const SEMIRINGS_WITH_A_BEST = ['max-plus', 'min-plus', 'max-times'];

/** The summed indices of an einsum, in order of appearance. */
const summedIn = (node: SemiringNode): Index[] =>
  indicesIn(node.operands).filter((index) => !node.indices.includes(index));

function checkedNetwork(built: Node): SemiringNode {
  if (built.kind !== 'semiring' || summedIn(built).length === 0) {
    const need = "an index to sum, and a result with one of the operands' indices for each axis";
    throw new EinloomError('argument', `bestAssignment needs ${need}.`);
  }
  const empty = summedIn(built).find(({ size }) => size === 0);
  if (empty)
    throw new EinloomError('shape', `bestAssignment has no position to choose for '${empty.name}', of size 0.`);
  return built;
}

/** The value, and then the position of each summed index. */
function tracedBack(node: SemiringNode, order = findOrder(networkOf(node))): Node[] {
  const { value, positions } = traceBack(node, order);
  return [value, ...summedIn(node).map((index) => positions.get(index) as Node)];
}

function named<T>(summed: readonly Index[], [value, ...positions]: readonly T[]): Assignment<T> {
  const { name } = new Namer<Index>((index) => index.name);
  return { value, positions: Object.fromEntries(summed.map((index, at) => [name(index), positions[at]])) };
}

function tracebackOf({ source: { job }, path }: Contraction): Operation {
  const build = (...nodes: Node[]): Node[] => {
    const node = checkedNetwork(buildEinsumIn(job.semiring, job.expression, nodes, job.sizes));
    return tracedBack(node, orderFromPath(networkOf(node), path));
  };
  return { key: `traceback${JSON.stringify([job, path])}`, build };
}

/** Gives the value, and then the position of each summed index. */
class AssignmentSearch {
  constructor(
    private readonly memoryLimit: number,
    private readonly on: BackendOptions,
  ) {}

  run(contraction: Contraction, operands: readonly Tensor[]): Tensor[] {
    const fitted = contraction.isSliced ? contraction : this.fitted(contraction);
    if (fitted.isSliced) return this.runSliced(fitted, operands);
    return apply({ ...tracebackOf(fitted), on: this.on }, operands);
  }

  /** Slices a contraction whose traceback is over the limit, as far as it can be. */
  private fitted(whole: Contraction): Contraction {
    if (this.memoryLimit === Infinity) return whole;
    const { shapes, dtype } = whole.source.job;
    const bytes = peakBytesOf({ shapes, operation: tracebackOf(whole) }, dtype);
    if (bytes <= this.memoryLimit) return whole;
    try {
      const memoryLimit = (whole.peakBytes * this.memoryLimit) / bytes;
      return planContraction(whole.source, { path: whole.path, memoryLimit }).contraction;
    } catch (error) {
      // What is left is the bookkeeping of a network that is all but scalars.
      if (error instanceof EinloomError && error.code === 'memory') return whole;
      throw error;
    }
  }

  private runSliced(contraction: Contraction, operands: readonly Tensor[]): Tensor[] {
    const { slicing, source } = contraction;
    const shape = source.node.shape as number[];
    const summed = summedIndices(source.node);
    const dtypes = [source.job.dtype, ...summed.map((): DType => 'i32')];
    const results = dtypes.map((dtype) => ({ data: allocate(dtype, shape), shape: [...shape] }));
    const runner = new SliceRunner(contraction, operands, this.on);
    for (let first = 0; first < slicing.sliceCount; first += slicing.slicesPerBlock) {
      const winners = winnersOf(contraction, runner, first);
      for (const slice of new Set(winners)) {
        const ranges = slicing.rangesOf(slice);
        const starts = [0, ...summed.map((index) => ranges.get(index)?.start ?? 0)];
        const parts = this.runSlice(contraction, operands, slice);
        forEachRun('i32', shape, source.node.result, ranges, (to, stride, from, step, length) => {
          for (let at = 0; at < length; at++) {
            if (winners[from + at * step] !== slice) continue;
            for (const [k, { data }] of results.entries())
              data[to + at * stride] = starts[k] + parts[k].data[from + at * step];
          }
        });
      }
    }
    return results;
  }

  /** One slice, as an einsum of its own. Its labels appear in the same order as the indices of the whole. */
  private runSlice({ source, slicing, path }: Contraction, operands: readonly Tensor[], slice: number): Tensor[] {
    const ranges = slicing.rangesOf(slice);
    const { inputs, output } = source.labelled.network;
    const shapes = source.node.operands.map(({ axes }) => blockShape(axes, ranges));
    const part = labelJob({ ...source.job, expression: { inputs, output }, shapes, sizes: undefined });
    const blocks = source.node.operands.map(({ axes }, at) => readBlock(operands[at], axes, ranges));
    return this.run(new Contraction(part, orderFromPath(part.labelled.network, path)), blocks);
  }
}

/** For each element of one block of the result, the first slice with the best value, or with NaN. */
function winnersOf({ slicing, source }: Contraction, runner: SliceRunner, first: number): Float64Array {
  const sign = source.job.semiring === 'min-plus' ? -1 : 1;
  const best = runner.runSlice(first).data;
  const winners = new Float64Array(best.length).fill(first);
  for (let slice = first + 1; slice < first + slicing.slicesPerBlock; slice++) {
    for (const [at, value] of runner.runSlice(slice).data.entries()) {
      if (Number.isNaN(best[at]) || sign * value <= sign * best[at]) continue;
      best[at] = value;
      winners[at] = slice;
    }
  }
  return winners;
}

function ofPlan(planned: Plan, operands: readonly Value[], options: AssignmentOptions): Assignment {
  const contraction = restore(planned.toJSON());
  const { job, node } = contraction.source;
  if (!SEMIRINGS_WITH_A_BEST.includes(job.semiring as string)) {
    throw new EinloomError(
      'argument',
      "bestAssignment needs a plan whose `semiring` is 'max-plus', 'min-plus' or 'max-times'.",
    );
  }
  checkedNetwork(
    buildEinsumIn(
      job.semiring,
      job.expression,
      node.operands.map((operand) => operand.node),
      job.sizes,
    ),
  );
  const { backend, threads, memoryLimit = planned.slices > 1 ? planned.peakBytes : Infinity } = options;
  const search = new AssignmentSearch(memoryLimit, { backend, threads });
  return named(summedIndices(node), search.run(contraction, checkedOperands(job, operands as Tensor[])));
}

/**
 * Finds the values of the summed indices at which an einsum in a max or min semiring takes its value, such as the best
 * path through a chain. If several assignments tie, it gives one of them whole.
 *
 * @param expression As for `einsum`, or a plan that has such a semiring.
 * @param operands The tensors, and then any options. The `semiring` is `max-plus` by default.
 * @example
 * const { value, positions } = bestAssignment('i,ij->', tensor([0, 2]), tensor([[5, 1], [0, 4]]));
 * [value, positions.i, positions.j]; // => [6, 1, 1]
 */
export function bestAssignment<T extends Value[]>(
  expression: Expression | Plan,
  ...operands: T
): Assignment<Result<T[number], Promoted<T>>, Result<T[number], 'i32'>>;
export function bestAssignment<T extends Value[]>(
  expression: Expression | Plan,
  ...operands: [...T, AssignmentOptions]
): Assignment<Result<T[number], Promoted<T>>, Result<T[number], 'i32'>>;
export function bestAssignment(
  expression: Expression | Plan,
  ...args: (Value | AssignmentOptions)[]
): Assignment<Result<Value>> {
  const options = isOptions(args[args.length - 1]) ? (args.pop() as AssignmentOptions) : {};
  const values = args as Value[];
  if (expression instanceof Plan) {
    checkOptions(options, BACKEND_OPTIONS, 'bestAssignment');
    checkBackendOptions(options);
    return ofPlan(expression, values, options);
  }
  const known = isTracing(values) ? ['sizes', 'semiring'] : EINSUM_OPTIONS.filter((name) => name !== 'rescale');
  checkOptions(options, known, 'bestAssignment');
  checkChoice(options.semiring, SEMIRINGS_WITH_A_BEST, 'semiring');
  const { semiring = 'max-plus' } = options;
  if (isTracing(values)) {
    const node = checkedNetwork(buildEinsumIn(semiring, expression, nodesFor(values), options.sizes));
    return named(
      summedIn(node),
      tracedBack(node).map((result) => new Traced(result)),
    );
  }
  const { operands, dtype } = plainOperands(
    values.map((value) => (isComposite(value) ? expand(value as never) : value)),
  );
  return ofPlan(
    plan(
      expression,
      operands.map(({ shape }) => shape),
      { ...options, semiring, dtype },
    ),
    operands,
    options,
  );
}
