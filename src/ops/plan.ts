import { type ComplexType, type FloatType, isComplexType, resultType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { checkChoice, checkCount, checkOptions } from '../base/options.js';
import { type ProgressOptions, progressReporter } from '../base/progress.js';
import { copyOf, describeValue, isComplexTensor, type Tensor, typeOfTensor } from '../base/tensor.js';
import { formatBytes, formatCount } from '../base/units.js';
import { formatSteps, reportOrder } from '../codegen/explain/order-report.js';
import type { Semiring } from '../ir/node.js';
import type { Expression } from '../ir/notation/einsum.js';
import { formatShape, sameShape } from '../ir/size.js';
import { sizeOf } from '../plan/labels.js';
import type { Objective, Order } from '../plan/network.js';
import type { ContractionPath } from '../plan/path.js';
import { BACKEND_OPTIONS, type BackendOptions, checkBackendOptions } from '../runtime/eager.js';
import { bare, type RescaledTensor, type ScaledTensor, withExponent, withLogScale } from '../runtime/rescale.js';
import { Collector } from '../runtime/slices/collector.js';
import type { Contraction, ContractionJob } from '../runtime/slices/contraction.js';
import { planContraction } from '../runtime/slices/fit.js';
import { SliceRunner } from '../runtime/slices/local.js';
import { checkedJob, restore, type SavedPlan, save } from '../runtime/slices/saved.js';
import { blockShape } from '../runtime/slices/slicing.js';
import type { Contracted, ResultTensor } from '../runtime/trace/result-types.js';
import { readRealOrComplex } from './elements.js';

/** The options of `plan`. `backend` and `threads` are for the runs that name neither. */
export interface PlanOptions extends BackendOptions {
  /** The sizes of indices that the shapes leave open, such as the members of a group. */
  sizes?: Record<string, number>;
  /** The type that the contraction is computed in; `f32` by default. Under a complex one, some operands may be real. */
  dtype?: FloatType | ComplexType;
  /** `flops` minimizes multiply-adds. `time`, the default, also charges for memory traffic and badly filled tiles. */
  objective?: Objective;
  /** The search returns its best order, and its best slicing, by this time. */
  timeBudgetMs?: number;
  /** The most effort to spend on a large network. With a seed, it gives the same order on every machine. */
  iterations?: number;
  /** For the randomized search of large networks; 0 by default. */
  seed?: number;
  /** An order to use without searching, as `numpy.einsum_path` and opt_einsum give it. */
  path?: ContractionPath;
  /** The most bytes that a run may use beside the operands and the result. It is met by slicing. */
  memoryLimit?: number;
  /** Keeps the intermediates in range. The result then has a `logScale`, and its value is `data * exp(logScale)`. */
  rescale?: boolean;
  /** The operations to use in place of + and x. In `log`, operands and result are the logarithms of the usual ones. */
  semiring?: Semiring;
}

/** The options that `plan` and `einsum` share. */
export const EINSUM_OPTIONS = [
  'sizes',
  'objective',
  'timeBudgetMs',
  'iterations',
  'seed',
  'path',
  'memoryLimit',
  'rescale',
  'semiring',
  ...BACKEND_OPTIONS,
];

/**
 * How to compute one einsum on operands of given shapes: the order of its products, and what that costs. `plan` makes
 * one.
 *
 * @example
 * const chain = plan('ij,jk,k->i', [[2, 3], [3, 4], [4]]);
 * chain.multiplyAdds; // => 18
 * chain.runSync([ones([2, 3]), ones([3, 4]), ones([4])]); // => [12, 12]
 */
export class Plan {
  /** Pairs of positions in a list from which each pair is removed, and to which its result is appended. */
  readonly path: [number, number][];
  /** Of all slices together. A complex one counts as one, and takes four real ones. */
  readonly multiplyAdds: number;
  /** How many independent parts the work is cut into; 1 unless a `memoryLimit` needs more. */
  readonly slices: number;
  /** `multiplyAdds` over those of the same order without slicing. */
  readonly slicingOverhead: number;
  /** The elements of the largest result of any step, the last included, in one slice. */
  readonly largestIntermediate: number;
  /** Whether the search proved that no order is better by its objective. */
  readonly optimal: boolean;
  /** The effort that the search spent. As an option, with the same seed, it gives this order again. */
  readonly iterations: number;
  readonly #contraction: Contraction;
  readonly #on: BackendOptions;

  /** @internal */
  constructor(contraction: Contraction, search: Pick<Order, 'optimal' | 'iterations'>, on: BackendOptions = {}) {
    const { order, slice, slicing, multiplyAdds } = contraction;
    this.#contraction = contraction;
    this.#on = on;
    this.path = contraction.path.map(([a, b]) => [a, b]);
    this.slices = slicing.sliceCount;
    this.multiplyAdds = multiplyAdds.sliced;
    this.slicingOverhead = contraction.isSliced ? multiplyAdds.sliced / multiplyAdds.unsliced : 1;
    const sizes = order.steps.map(({ labels }) => sizeOf(labels, slice.sizes));
    this.largestIntermediate = multiplyAdds.sliced > 0 ? sizes.reduce((a, b) => Math.max(a, b)) : 0;
    this.optimal = search.optimal;
    this.iterations = search.iterations ?? 0;
  }

  /** The memory of one slice: its copies of operands and result, intermediates, scratch, and what all slices share. */
  get peakBytes(): number {
    return this.#contraction.peakBytes;
  }

  /**
   * Computes the einsum, slice after slice, letting other events run between them. If there are several, it copies the operands first.
   *
   * @param operands Tensors of the planned shapes.
   * @param options `onProgress`, a `signal` to stop it, and the back end.
   */
  run<const T extends readonly TensorLike[]>(
    operands: T,
    options?: ProgressOptions & BackendOptions,
  ): Promise<ResultTensor<Contracted<T>>>;
  async run(operands: readonly TensorLike[], options: ProgressOptions & BackendOptions = {}): Promise<Tensor> {
    const on = this.#backendFor('run', options, ['onProgress', 'signal']);
    const checked = this.#checked(operands);
    const report = progressReporter(this.slices, options);
    options.signal?.throwIfAborted();
    // The first slice is done before the caller can change an operand.
    const runner = new SliceRunner(this.#contraction, this.slices > 1 ? checked.map(copyOf) : checked, on);
    const collector = new Collector(this.#contraction);
    for (let slice = 0; slice < this.slices; slice++) {
      collector.addSlice(runner.runSlice(slice));
      await report(slice + 1);
    }
    return this.#published(collector.finish());
  }

  /**
   * Computes the einsum at once.
   *
   * @param operands Tensors of the planned shapes.
   * @param options The back end.
   */
  runSync<const T extends readonly TensorLike[]>(operands: T, options?: BackendOptions): ResultTensor<Contracted<T>>;
  runSync(operands: readonly TensorLike[], options: BackendOptions = {}): Tensor {
    const runner = new SliceRunner(this.#contraction, this.#checked(operands), this.#backendFor('runSync', options));
    return this.#published(runner.run());
  }

  /**
   * One slice's part of the result, for `combine`. Slices can run anywhere, in any order.
   *
   * @param slice Its number, from 0.
   * @param operands The whole tensors, as for `run`.
   * @param options The back end.
   */
  runSlice(slice: number, operands: readonly TensorLike[], options: BackendOptions = {}): Tensor {
    checkCount(slice ?? null, 0, 'slice', this.slices - 1);
    const runner = new SliceRunner(this.#contraction, this.#checked(operands), this.#backendFor('runSlice', options));
    return this.#published(runner.runSlice(slice));
  }

  /**
   * The result, from its parts.
   *
   * @param parts What `runSlice` gave for all the slices, in the order of their numbers.
   */
  combine(parts: Iterable<TensorLike>): Tensor {
    const collector = new Collector(this.#contraction);
    let count = 0;
    for (const part of parts) {
      if (count < this.slices) collector.addSlice(this.#checkedPart(part, count));
      count++;
    }
    if (count === this.slices) return this.#published(collector.finish());
    throw new EinloomError('argument', `The plan has ${this.slices} slices, but ${count} parts were given.`);
  }

  /** What `JSON.stringify` writes, and `plan` reads back. */
  toJSON(): SavedPlan {
    return save(this.#contraction, this.optimal);
  }

  /** The totals, and a line for each step. */
  toString(): string {
    const { source, order, blocks, slice, once } = this.#contraction;
    const cuts = [...blocks].map(([label, size]) => `${source.names[label]} by ${size}`).join(', ');
    const totals = `${formatCount(this.multiplyAdds)} multiply-adds, peak memory ${formatBytes(this.peakBytes)}`;
    const overhead = `an overhead of ${this.slicingOverhead.toFixed(2)}x`;
    const largest = `a largest intermediate of ${formatCount(this.largestIntermediate)} elements`;
    const each = once ? 'The steps of each, where those that depend on no slice run once:' : 'The steps of each:';
    return [
      `${totals} (${this.optimal ? 'optimal' : 'not proved optimal'})`,
      ...(cuts ? [`${formatCount(this.slices)} slices (${cuts}), with ${overhead} and ${largest}`, each] : []),
      formatSteps(reportOrder({ node: source.node, labelled: { ...source.labelled, network: slice }, order }).steps),
    ].join('\n');
  }

  /** A result or a part as users get it. */
  #published(scaled: ScaledTensor): Tensor {
    return this.#contraction.source.job.rescale ? withLogScale(scaled) : bare(scaled);
  }

  #checkedPart(part: TensorLike, slice: number): ScaledTensor {
    const { source, slicing, isSliced } = this.#contraction;
    const shape = isSliced ? blockShape(source.node.result, slicing.rangesOf(slice)) : source.node.shape;
    // A part is read again when the next is added, by when an iterator may have overwritten it.
    const tensor = copyOf(checkOperand(part, shape as number[], `Part ${slice}`));
    if (isComplexTensor(tensor) !== isComplexType(source.job.dtype)) {
      throw new EinloomError(
        'dtype',
        `The plan is for ${source.job.dtype}, but part ${slice} is ${typeOfTensor(tensor)}.`,
      );
    }
    const scaled = withExponent(tensor, source.job.rescale ? (part as RescaledTensor).logScale : 0);
    if (scaled) return scaled;
    throw new EinloomError('argument', `Part ${slice} must have the \`logScale\` that runSlice gave it.`);
  }

  #backendFor(caller: string, options: BackendOptions, others: readonly string[] = []): BackendOptions {
    checkOptions(options, [...others, ...BACKEND_OPTIONS], caller);
    const { backend = this.#on.backend, threads = backend === 'native' ? this.#on.threads : 1 } = options;
    checkBackendOptions({ backend, threads });
    return { backend, threads };
  }

  #checked(operands: readonly TensorLike[]): Tensor[] {
    return checkedOperands(this.#contraction.source.job, operands);
  }
}

/** A plan with `rescale`, whose results and parts have a `logScale`. */
export interface RescaledPlan extends Plan {
  /**
   * As for a `Plan`. The value of the result is `data * exp(logScale)`.
   *
   * @param operands Tensors of the planned shapes.
   * @param options `onProgress`, a `signal` to stop it, and the back end.
   */
  run<const T extends readonly TensorLike[]>(
    operands: T,
    options?: ProgressOptions & BackendOptions,
  ): Promise<RescaledTensor & ResultTensor<Contracted<T>>>;
  /**
   * As `run`, at once.
   *
   * @param operands Tensors of the planned shapes.
   * @param options The back end.
   */
  runSync<const T extends readonly TensorLike[]>(
    operands: T,
    options?: BackendOptions,
  ): RescaledTensor & ResultTensor<Contracted<T>>;
  /**
   * One slice's part of the result, with a `logScale` of its own.
   *
   * @param args The number of the slice, the operands and any options, as for a `Plan`.
   */
  runSlice(...args: Parameters<Plan['runSlice']>): RescaledTensor;
  /**
   * The result, from its parts.
   *
   * @param parts What `runSlice` gave for all the slices, in the order of their numbers.
   */
  combine(parts: Iterable<TensorLike>): RescaledTensor;
}

export function checkedOperands({ shapes, dtype }: ContractionJob, operands: readonly TensorLike[]): Tensor[] {
  if (!Array.isArray(operands) || operands.length !== shapes.length) {
    const found = Array.isArray(operands) ? operands.length : describeValue(operands);
    throw new EinloomError('argument', `The plan takes a list of ${shapes.length} operands, but was given ${found}.`);
  }
  const tensors = operands.map((operand, at) => checkOperand(operand, shapes[at], `Operand ${at}`));
  const found = resultType(tensors.map(typeOfTensor));
  if (found === dtype) return tensors;
  throw new EinloomError(
    'dtype',
    `The plan is for ${dtype}, but its operands need ${found}. Plan with that \`dtype\`.`,
  );
}

function checkOperand(value: TensorLike, shape: readonly number[], title: string): Tensor {
  const { tensor } = readRealOrComplex(value, title);
  if (sameShape(tensor.shape, shape)) return tensor;
  throw new EinloomError(
    'shape',
    `${title} must have shape ${formatShape(shape)}, but has ${formatShape(tensor.shape)}.`,
  );
}

/**
 * Plans an einsum whose value may be beyond the range of its type. A result's value is `data * exp(logScale)`.
 *
 * @param expression As for `einsum`.
 * @param shapes That of each operand.
 * @param options `rescale: true`, and any others.
 * @example
 * const huge = full([2], 1e30);
 * const { data, logScale } = plan('i,i->', [[2], [2]], { rescale: true }).runSync([huge, huge]);
 * Math.log10(data[0]) + logScale / Math.LN10; // => 60.301
 */
export function plan(
  expression: Expression,
  shapes: ContractionJob['shapes'],
  options: PlanOptions & { rescale: true },
): RescaledPlan;
/**
 * Chooses the order of an einsum's products from the shapes alone, so that you can see its cost, run it or save it. Up
 * to 14 operands, the order is the best there is.
 *
 * @param expression As for `einsum`.
 * @param shapes That of each operand.
 * @param options How hard to search, what to minimize, and a `memoryLimit` to slice for.
 * @example
 * const { path, multiplyAdds } = plan('ij,jk,k->i', [[100, 100], [100, 100], [100]]);
 * path; // => [[1, 2], [0, 1]]
 * multiplyAdds; // => 20000
 */
export function plan(expression: Expression, shapes: readonly (readonly number[])[], options?: PlanOptions): Plan;
/**
 * Reads back a plan that was saved as JSON, without searching again.
 *
 * @param saved What `JSON.stringify` wrote for a plan, parsed.
 * @example
 * const text = JSON.stringify(plan('ij,j->i', [[2, 3], [3]]));
 * plan(JSON.parse(text)).multiplyAdds; // => 6
 */
export function plan(saved: SavedPlan): Plan;
export function plan(
  expression: Expression | SavedPlan,
  shapes?: ContractionJob['shapes'],
  options: PlanOptions = {},
): Plan {
  if (typeof expression === 'object' && expression && 'version' in expression) {
    return new Plan(restore(expression), { optimal: expression.optimal === true });
  }
  const start = performance.now();
  checkOptions(options, [...EINSUM_OPTIONS, 'dtype'], 'plan');
  const { sizes, dtype = 'f32', objective, seed, iterations, timeBudgetMs, path, memoryLimit = Infinity } = options;
  checkChoice(objective, ['time', 'flops'], 'objective');
  checkBackendOptions(options);
  if (typeof memoryLimit !== 'number' || !(memoryLimit >= 0)) {
    throw new EinloomError(
      'argument',
      `\`memoryLimit\` must be a number of bytes, but is ${describeValue(memoryLimit)}.`,
    );
  }
  const { rescale, semiring } = options;
  const source = checkedJob({
    expression,
    shapes: shapes as ContractionJob['shapes'],
    sizes,
    dtype,
    rescale,
    semiring,
  });
  // Reading the expression is on the budget too, and so is as much again for making the plan from the order.
  const left =
    (timeBudgetMs as number) > 0
      ? Math.max(0, (timeBudgetMs as number) - 2 * (performance.now() - start))
      : timeBudgetMs;
  const search = { objective, seed, iterations, timeBudgetMs: left };
  const { contraction, ...found } = planContraction(source, { ...search, path, memoryLimit });
  const { backend, threads } = options;
  return new Plan(contraction, found, { backend, threads });
}
