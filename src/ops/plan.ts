import { type DType, type FloatType, promote } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { checkChoice, checkCount, checkOptions } from '../base/options.js';
import { type ProgressOptions, progressReporter } from '../base/progress.js';
import { checkShape, copyOf, describeValue, dtypeOf, type Tensor } from '../base/tensor.js';
import { formatBytes, formatCount } from '../base/units.js';
import { formatSteps, reportOrder } from '../codegen/explain/order-report.js';
import type { Expression } from '../ir/notation/einsum.js';
import { formatShape, sameShape } from '../ir/size.js';
import { multiplyAddsOf, type Objective, type Order } from '../plan/network.js';
import type { Path } from '../plan/path.js';
import { findOrder, orderFromPath } from '../plan/search.js';
import { BACKEND_OPTIONS, type BackendOptions, checkBackendOptions } from '../runtime/eager.js';
import { Contraction, type Job, type Problem, problemOf, withinMemory } from '../runtime/slices/contraction.js';
import { blockShape, canSlice } from '../runtime/slices/local.js';
import { readPlainTensor } from './elements.js';

/** The options of `plan`. `backend` and `threads` are for the runs that name neither. */
export interface PlanOptions extends BackendOptions {
  /** The sizes of indices that the shapes leave open, such as the members of a group. */
  sizes?: Record<string, number>;
  /** The type that the contraction is computed in; `f32` by default. */
  dtype?: FloatType;
  /** `flops` minimises multiply-adds. `time`, the default, also charges for memory traffic and badly filled tiles. */
  objective?: Objective;
  /** The search returns its best order by this time. */
  timeBudgetMs?: number;
  /** The most effort to spend on a large network. With a seed, it gives the same order on every machine. */
  iterations?: number;
  /** For the randomised search of large networks; 0 by default. */
  seed?: number;
  /** An order to use without searching, as `numpy.einsum_path` and opt_einsum give it. */
  path?: Path;
  /** The most bytes that a run may use beside the operands and the result. It is met by slicing. */
  memoryLimit?: number;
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
  ...BACKEND_OPTIONS,
];

/** A plan as plain data. */
export interface SavedPlan extends Job {
  readonly version: 1;
  readonly path: Path;
  /** Each sliced index with its block size. */
  readonly blocks: readonly (readonly [string, number])[];
  readonly optimal: boolean;
}

/** How to compute one einsum on operands of given shapes. */
export class Plan {
  /** Pairs of positions in a list from which each pair is removed, and to which its result is appended. */
  readonly path: [number, number][];
  /** Of all slices together. */
  readonly multiplyAdds: number;
  /** How many independent parts the work is cut into; 1 unless a `memoryLimit` needs more. */
  readonly slices: number;
  /** Whether the search proved that no order is better by its objective. */
  readonly optimal: boolean;
  /** The effort that the search spent. As an option, with the same seed, it gives this order again. */
  readonly iterations: number;
  readonly #contraction: Contraction;
  readonly #on: BackendOptions;

  /** @internal */
  constructor(contraction: Contraction, search: Pick<Order, 'optimal' | 'iterations'>, on: BackendOptions = {}) {
    const { order, problem, slicing } = contraction;
    const isEmpty = problem.labelled.indices.some((index) => index.size === 0);
    this.#contraction = contraction;
    this.#on = on;
    this.path = contraction.path.map(([a, b]) => [a, b]);
    this.slices = slicing.count;
    this.multiplyAdds = isEmpty ? 0 : slicing.count * multiplyAddsOf(order);
    this.optimal = search.optimal;
    this.iterations = search.iterations ?? 0;
  }

  /** The WebAssembly memory that one slice uses: its copies of operands and result, intermediates and scratch. */
  get peakBytes(): number {
    return this.#contraction.peakBytes;
  }

  /** Computes the einsum, slice after slice, letting other events run between them. It copies the operands first. */
  async run(operands: readonly TensorLike[], options: ProgressOptions & BackendOptions = {}): Promise<Tensor> {
    const on = this.#backendFor('run', options, ['onProgress', 'signal']);
    const copies = this.#checked(operands).map(copyOf);
    const [collector, report] = [this.#contraction.collector(), progressReporter(this.slices, options)];
    await report(0);
    for (let slice = 0; slice < this.slices; slice++) {
      collector.add(this.#contraction.runSlice(slice, copies, on));
      await report(slice + 1);
    }
    return collector.result;
  }

  /** Computes the einsum at once. */
  runSync(operands: readonly TensorLike[], options: BackendOptions = {}): Tensor {
    return this.#contraction.run(this.#checked(operands), this.#backendFor('runSync', options));
  }

  /** One slice's part of the result, for `combine`. Slices are numbered from 0, and can run anywhere in any order. */
  runSlice(slice: number, operands: readonly TensorLike[], options: BackendOptions = {}): Tensor {
    checkCount(slice ?? null, 0, 'slice', this.slices - 1);
    return this.#contraction.runSlice(slice, this.#checked(operands), this.#backendFor('runSlice', options));
  }

  /** The result, from the parts of all the slices in the order of their numbers. */
  combine(parts: Iterable<TensorLike>): Tensor {
    const { problem, slicing, blocks } = this.#contraction;
    const collector = this.#contraction.collector();
    let count = 0;
    for (const part of parts) {
      const shape = blocks.size > 0 ? blockShape(problem.node.result, slicing.rangesOf(count)) : problem.node.shape;
      const checked = checkOperand(part, shape as number[], `Part ${count}`);
      if (count++ < this.slices) collector.add(checked);
    }
    if (count === this.slices) return collector.result;
    throw new EinloomError('argument', `The plan has ${this.slices} slices, but ${count} parts were given.`);
  }

  /** What `JSON.stringify` writes, and `plan` reads back. */
  toJSON(): SavedPlan {
    const { problem, blocks, path } = this.#contraction;
    const named = [...blocks].map(([label, size]) => [problem.names[label], size] as const);
    return structuredClone({ version: 1, ...problem.job, path, blocks: named, optimal: this.optimal });
  }

  /** The totals, and a line for each step. */
  toString(): string {
    const { problem, order, blocks } = this.#contraction;
    const sizes = problem.labelled.network.sizes.map((size, label) => blocks.get(label) ?? size);
    const labelled = { ...problem.labelled, network: { ...problem.labelled.network, sizes } };
    const cuts = [...blocks].map(([label, size]) => `${problem.names[label]} by ${size}`).join(', ');
    const totals = `${formatCount(this.multiplyAdds)} multiply-adds, peak memory ${formatBytes(this.peakBytes)}`;
    return [
      `${totals} (${this.optimal ? 'optimal' : 'not proved optimal'})`,
      ...(cuts ? [`${formatCount(this.slices)} slices (${cuts}), each:`] : []),
      formatSteps(reportOrder({ node: problem.node, labelled, order }).steps),
    ].join('\n');
  }

  #backendFor(caller: string, options: BackendOptions, others: readonly string[] = []): BackendOptions {
    checkOptions(options, [...others, ...BACKEND_OPTIONS], caller);
    const { backend = this.#on.backend, threads = backend === 'native' ? this.#on.threads : 1 } = options;
    checkBackendOptions({ backend, threads });
    return { backend, threads };
  }

  #checked(operands: readonly TensorLike[]): Tensor[] {
    const { shapes, dtype } = this.#contraction.problem.job;
    if (!Array.isArray(operands) || operands.length !== shapes.length) {
      const found = Array.isArray(operands) ? operands.length : describeValue(operands);
      throw new EinloomError('argument', `The plan takes a list of ${shapes.length} operands, but was given ${found}.`);
    }
    const tensors = operands.map((operand, at) => checkOperand(operand, shapes[at], `Operand ${at}`));
    const found = promote(tensors.map(({ data }) => dtypeOf(data) as DType));
    if (found === dtype) return tensors;
    throw new EinloomError(
      'dtype',
      `The plan is for ${dtype}, but its operands need ${found}. Plan with that \`dtype\`.`,
    );
  }
}

function checkOperand(value: TensorLike, shape: readonly number[], title: string): Tensor {
  const { tensor } = readPlainTensor(value, title);
  if (sameShape(tensor.shape, shape)) return tensor;
  throw new EinloomError(
    'shape',
    `${title} must have shape ${formatShape(shape)}, but has ${formatShape(tensor.shape)}.`,
  );
}

function checkedProblem({ expression, shapes, sizes, dtype }: Job): Problem {
  if (!Array.isArray(shapes)) {
    throw new EinloomError('argument', `plan takes a list of shapes, but was given ${describeValue(shapes)}.`);
  }
  for (const [at, shape] of shapes.entries()) checkShape(shape, `Operand ${at}`);
  checkChoice(dtype, ['f32', 'f64'], 'dtype');
  const problem = problemOf({ expression, shapes, sizes, dtype });
  return { ...problem, job: JSON.parse(JSON.stringify(problem.job)) };
}

function restore(saved: SavedPlan): Plan {
  if (saved.version !== 1 || !Array.isArray(saved.blocks)) {
    const problem = saved.version > 1 ? `has version ${saved.version}, which needs a newer einloom` : 'is damaged';
    throw new EinloomError('file', `The saved plan ${problem}.`);
  }
  const problem = checkedProblem(saved);
  const { network } = problem.labelled;
  const blocks = new Map(saved.blocks.map((block) => [problem.names.indexOf(block?.[0]), block?.[1]]));
  const isValid = [...blocks].every(
    ([label, size]) => Number.isInteger(size) && size >= 1 && size <= network.sizes[label],
  );
  if (!isValid || (blocks.size > 0 && !canSlice(problem.node))) {
    throw new EinloomError('file', 'The saved plan is damaged: its blocks do not fit its indices.');
  }
  const sizes = network.sizes.map((size, label) => blocks.get(label) ?? size);
  const order = orderFromPath({ ...network, sizes }, saved.path);
  return new Plan(new Contraction(problem, order, blocks), { optimal: saved.optimal === true });
}

/** Chooses the order in which to contract operands of these shapes. Up to 14 operands, it is the best there is. */
export function plan(expression: Expression, shapes: readonly (readonly number[])[], options?: PlanOptions): Plan;
/** Reads back a plan that was saved as JSON. */
export function plan(saved: SavedPlan): Plan;
export function plan(expression: Expression | SavedPlan, shapes?: Job['shapes'], options: PlanOptions = {}): Plan {
  if (typeof expression === 'object' && expression && 'version' in expression) return restore(expression);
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
  const problem = checkedProblem({ expression, shapes: shapes as Job['shapes'], sizes, dtype });
  const { network } = problem.labelled;
  // Reading the expression is on the budget too, and so is as much again for making the plan from the order.
  const left =
    (timeBudgetMs as number) > 0
      ? Math.max(0, (timeBudgetMs as number) - 2 * (performance.now() - start))
      : timeBudgetMs;
  const order = path
    ? orderFromPath(network, path)
    : findOrder(network, { objective, seed, iterations, timeBudgetMs: left });
  const whole = new Contraction(problem, order);
  const effort = path || timeBudgetMs !== undefined ? 0 : iterations;
  const fitted =
    memoryLimit < Infinity ? withinMemory(whole, memoryLimit, { objective, seed, iterations: effort }) : whole;
  const { backend, threads } = options;
  return new Plan(fitted, { ...order, optimal: order.optimal && fitted === whole }, { backend, threads });
}
