import { BYTES } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { asTensor } from '../base/foreign.js';
import { INSPECT } from '../base/inspect.js';
import { checkOptions } from '../base/options.js';
import { checkAnyTensor, describeValue, elementCount, type StoredTensor, type Tensor } from '../base/tensor.js';
import { sumOf } from '../base/totals.js';
import { formatBytes, formatCount, formatList, indented } from '../base/units.js';
import { input } from '../ir/build.js';
import { indicesOf } from '../ir/index-map.js';
import { type Node, summedIndices } from '../ir/node.js';
import { buildEinsum, type Expression } from '../ir/notation/einsum.js';
import { formatShape, sameShape } from '../ir/size.js';
import { scaleOf } from '../runtime/checks.js';
import { Composite, type Factor, openNetworks } from '../runtime/trace/composite.js';
import { lift, type Result } from '../runtime/trace/lift.js';
import type { Contracted } from '../runtime/trace/result-types.js';
import { Traced } from '../runtime/trace/traced.js';

export const FORMATS = ['lowRank', 'cp', 'tucker', 'tt', 'ttMatrix', 'tensorRing', 'kroneckerSum', 'network'] as const;

/** The function that made a factorized tensor; `network` for `fitNetwork` and for your own expressions. */
export type Format = (typeof FORMATS)[number];

/** What a fit knows about its result. */
export interface FitSummary {
  readonly format?: Format;
  readonly ranks?: readonly number[];
  readonly loweredFrom?: readonly number[];
  readonly error?: number;
  readonly converged?: boolean;
  readonly history?: readonly number[];
}

function shapeOf(factor: Factor, at: number): readonly number[] {
  if (!(factor instanceof Traced)) checkAnyTensor(factor, `Factor ${at}`);
  if (factor.shape.every((size) => typeof size === 'number')) return factor.shape as number[];
  throw new EinloomError('shape', `Factor ${at} needs fixed sizes, but has shape ${formatShape(factor.shape)}.`);
}

/** With the scales of a stored tensor. */
export function bytesOf(factor: Factor, what = 'The tensor'): number {
  if (factor instanceof Traced) return elementCount(factor.shape as number[]) * BYTES[factor.dtype];
  return factor.data.byteLength + (scaleOf(factor as StoredTensor, what)?.data.byteLength ?? 0);
}

function formatFactor(factor: Factor): string {
  const dtype = factor instanceof Traced ? `traced ${factor.dtype}` : checkAnyTensor(factor, 'A factor');
  return `${formatShape(factor.shape)} ${dtype}`;
}

function formatExpression(expression: Expression): string {
  if (typeof expression === 'string') return expression;
  const { inputs, output } = expression;
  return inputs.map(formatList).join(', ') + (output ? ` -> ${formatList(output)}` : '');
}

function summedSizes(node: Node): number[] {
  if (node.kind !== 'contract') return [];
  const summed = summedIndices(node);
  const indices = indicesOf(node.operands.flatMap(({ axes }) => axes));
  return indices.filter((index) => summed.includes(index)).map(({ size }) => size as number);
}

/**
 * The tensor `einsum(expression, ...factors)`, kept as its factors. It can be an operand of `einsum` and of every other
 * op, on tensors and in traces, and the planner then orders its factors together with the other operands.
 *
 * @example
 * const w = new Factorized('ir,rj->ij', [ones([100, 2]), ones([2, 50])]);
 * w.parameters; // => 300
 * matmul(ones([8, 100]), w).shape; // => [8, 50]
 */
export class Factorized<F extends Factor = Tensor> extends Composite<F> {
  /** How the factors are contracted, as for `einsum`. */
  readonly expression: Expression;
  /** In the order of the expression. */
  readonly factors: readonly F[];
  /** The sizes of the indices that the factors' shapes leave open, as for `einsum`. */
  readonly sizes?: Readonly<Record<string, number>>;
  /** Of the whole tensor. */
  readonly shape: readonly number[];
  /** The kind of fit that it came from. */
  readonly format: Format;
  /** The ranks really used. For a `network`, the sizes of the summed indices in order of appearance. */
  readonly ranks: readonly number[];
  /** The ranks that were asked for, if any of them was higher than the shape can use. */
  readonly loweredFrom?: readonly number[];
  /**
   * `|X - this| / |X|` in the Frobenius norm, over the known entries of the tensor X that was fitted. NaN if these
   * factors are not a fit's.
   */
  readonly error: number;
  /** False if an iterative fit ran out of iterations, or did not reach its `tolerance`. */
  readonly converged: boolean;
  /** The error after each iteration of the run that gave these factors. It is not saved with them. */
  readonly history: readonly number[];
  /** The number of elements in the factors. */
  readonly parameters: number;
  /** The size of the factors' data, with the scales of stored ones. */
  readonly bytes: number;
  readonly #key: string;

  /**
   * Wraps factors of your own.
   *
   * @param expression How the factors are contracted, as for `einsum`.
   * @param factors One for each operand of the expression.
   * @param options `sizes` gives those of the indices that the factors' shapes leave open.
   */
  constructor(expression: Expression, factors: readonly F[], options?: { sizes?: Readonly<Record<string, number>> });
  /** @internal */
  constructor(expression: Expression, factors: readonly F[], options: Pick<Factorized, 'sizes'>, summary: FitSummary);
  constructor(
    expression: Expression,
    factors: readonly F[],
    options: Pick<Factorized, 'sizes'> = {},
    summary: FitSummary = {},
  ) {
    super();
    checkOptions(options, ['sizes'], 'Factorized');
    if (!Array.isArray(factors)) {
      throw new EinloomError(
        'argument',
        `Factorized takes a list of factors, but was given ${describeValue(factors)}.`,
      );
    }
    this.factors = Array.from(factors, (factor, at) => asTensor(factor, `Factor ${at}`));
    const shapes = this.factors.map(shapeOf);
    const inputs = shapes.map((shape, at) => input(`factor ${at}`, shape));
    const node = buildEinsum(expression, inputs, options.sizes);
    this.#key = JSON.stringify([expression, options.sizes ?? {}]);
    this.expression = JSON.parse(this.#key)[0];
    if (options.sizes) this.sizes = { ...options.sizes };
    this.shape = [...node.shape] as number[];
    this.format = summary.format ?? 'network';
    this.ranks = summary.ranks ?? summedSizes(node);
    if (summary.loweredFrom) this.loweredFrom = summary.loweredFrom;
    this.error = summary.error ?? Number.NaN;
    this.converged = summary.converged ?? true;
    this.history = summary.history ?? [];
    this.parameters = sumOf(shapes.map(elementCount));
    this.bytes = this.factors.reduce((total, factor, at) => total + bytesOf(factor, `Factor ${at}`), 0);
  }

  /** The whole tensor, which is traced if a factor is. */
  toTensor<G extends Factor>(this: Factorized<G>): Result<G, Contracted<G[]>> {
    return lift(`whole${this.#key}`, this.factors, (...nodes) => this.build(nodes));
  }

  /**
   * The same format and ranks with other factors of the same shapes: quantized, trained or traced ones.
   *
   * @param factors In the order of `this.factors`.
   */
  withFactors<G extends Factor>(factors: readonly G[]): Factorized<G> {
    const { expression, sizes, format, ranks } = this;
    const result = new Factorized(expression, factors, { sizes }, { format, ranks });
    const at = factors.findIndex(({ shape }, k) => !sameShape(shape, this.factors[k].shape));
    if (at < 0) return result;
    const [expected, found] = [this.factors[at], factors[at]].map(({ shape }) => formatShape(shape));
    throw new EinloomError('shape', `Factor ${at} must have shape ${expected}, but has ${found}.`);
  }

  /** Its format, factors, size and error. `console.log` shows the same in Node. */
  override toString(): string {
    const { format, shape, ranks, parameters, error } = this;
    const lines = [
      `expression: ${formatExpression(this.expression)}`,
      `factors: ${this.factors.map(formatFactor).join(', ')}`,
      `${formatCount(parameters)} parameters in ${formatBytes(this.bytes)}, for ${formatCount(elementCount(shape))} elements`,
    ];
    if (!Number.isNaN(error))
      lines.push(`relative error ${error.toPrecision(3)}${this.converged ? '' : ', not converged'}`);
    return `Factorized: ${format} of shape ${formatShape(shape)}, ranks ${formatList(ranks)}\n${indented(lines.join('\n'))}`;
  }

  /** @internal */
  [INSPECT](depth: number): string {
    return depth < 0 ? '[Factorized]' : this.toString();
  }

  /** @internal */
  get key(): string {
    return this.#key;
  }

  /** @internal */
  get open(): typeof openNetworks {
    return openNetworks;
  }

  /** @internal */
  build(factors: readonly Node[]): Node {
    return buildEinsum(this.expression, factors, this.sizes);
  }
}
