/**
 * The data of a linear regression of `y` on `x`, held as second moments, or as the rows themselves where that is
 * less.
 */
import type { Tensor } from '../../../base/tensor.js';
import { cholesky, choleskySolve } from '../../../linalg/cholesky.js';
import { svd } from '../../../linalg/svd.js';
import { solveTriangular } from '../../../linalg/triangular.js';
import { take } from '../../../nn/narrowing/sliced.js';
import { einsum } from '../../../ops/einsum.js';
import { add, cast, div, mul, square, sub } from '../../../ops/elementwise.js';
import { matmul } from '../../../ops/products.js';
import { diagonal } from '../../../ops/rearrange.js';
import { mean, sum } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { slice } from '../../../ops/slice.js';
import { ones } from '../../../ops/tensor.js';
import type { Traced } from '../../../runtime/trace/traced.js';

/** The ridge against the rounding of f32 sums, as a share of an input's mean square, for a Gram matrix of size 1. */
const ROUNDING_RIDGE = 1e-6;
/** Every input counts as having at least this share of the mean of all the inputs' squares. */
const DEAD_SHARE = 1e-3;
/** An input whose squared Cholesky pivot is below this many times its ridge adds nothing to those before it. */
const REDUNDANT_PIVOT = 10;

type Inputs = readonly number[];

/** A weight is a matrix with a row for each input. The Gram matrix is the mean of `x x^T`. */
export interface RegressionData {
  /** The number of rows of `x` and `y`. */
  readonly count: number;
  /** The mean of `x y^T`. */
  readonly cross: Tensor;
  /** The means of the squares of each input and of each output. */
  readonly squares: { readonly inputs: Tensor; readonly outputs: Tensor };
  /** What `times` is given, as a kernel's param. */
  readonly matrix: Tensor;
  /** The Gram matrix times a weight. */
  times(matrix: Traced, weight: Traced): Traced;
  /** The Gram matrix of some inputs. */
  gramOf(inputs: Inputs | undefined): Tensor;
  /** The greatest eigenvalue of the Gram matrix, from a little below. */
  curvature(): number;
  /**
   * The weight of these inputs with the least squared error plus `ridge` times each row's squared distance from
   * `start`.
   */
  solve(inputs: Inputs | undefined, ridge: Tensor, start: Tensor): Tensor;
  /** The squared error that `leastSquares` leaves with the first 1, 2, ... of these groups of inputs, which are all. */
  losses(groups: readonly Inputs[], weight: Tensor): number[];
}

/** The ridge when there are no more rows than inputs, as a share of each input's mean square. */
const SCARCITY_RIDGE = 0.1;
/** The share of the rows on which losses are measured, where a fit could pass through all that it is given. */
const HELD_OUT = 1 / 4;
/** From one width whose loss is measured to the next. */
const WIDTH_STEP = 1.5;

const column = (values: Tensor): Tensor => reshape(values, [-1, 1]);
const spectralNorm = (matrix: Tensor): number =>
  svd(matrix, { rank: 1, method: 'randomized', iterations: 4 }).s.data[0];

/** The Cholesky factor of a matrix plus a diagonal. */
function factorWith({ data, shape }: Tensor, extra: Tensor): Tensor {
  const copy = Float64Array.from(data);
  for (let row = 0; row < shape[0]; row++) copy[row * (shape[0] + 1)] += extra.data[row];
  return cholesky({ data: copy, shape });
}

/**
 * The ridge of each input. One part keeps a Gram matrix definite despite dead inputs, copies and the rounding of its
 * f32 sums, whose norm grows with the root of its size. The other fades quickly with the `count` of rows, and
 * steadies a fit to few of them.
 */
export function ridgeOf(squares: Tensor, count = Infinity): Tensor {
  const [size] = squares.shape;
  const share = ROUNDING_RIDGE * Math.sqrt(size) + SCARCITY_RIDGE * Math.min(1, size / count) ** 2;
  return mul(add(squares, DEAD_SHARE * mean(squares).data[0] || 1), share);
}

/** The ridge pulls towards the present `weight`, so that a layer with all its inputs stays as it is. */
export function leastSquares(design: RegressionData, inputs: Inputs, weight: Tensor): Tensor {
  return design.solve(inputs, ridgeOf(take(design.squares.inputs, inputs), design.count), take(weight, inputs));
}

/**
 * For each group, whether it is dead or a combination of those before it. That shows only while rows outnumber
 * inputs.
 */
export function redundancies(design: RegressionData, groups: readonly Inputs[]): boolean[] {
  const inputs = groups.flat().slice(0, Math.ceil(design.count / 2));
  const ridge = ridgeOf(take(design.squares.inputs, inputs));
  const pivots = square(diagonal(factorWith(design.gramOf(inputs), ridge))).data;
  const spare = new Set(inputs.filter((_, at) => pivots[at] < REDUNDANT_PIVOT * ridge.data[at]));
  return groups.map((group) => group.every((input) => spare.has(input)));
}

/** A regression from its second moments, in f64. */
export function fromMoments(count: number, gram: Tensor, cross: Tensor, outputs: Tensor): RegressionData {
  const squares = { inputs: diagonal(gram), outputs };
  const gramOf = (inputs: Inputs | undefined): Tensor => take(take(gram, inputs), inputs, 1);
  const equations = (inputs: Inputs | undefined, ridge: Tensor, start: Tensor): [Tensor, Tensor] => [
    factorWith(gramOf(inputs), ridge),
    add(take(cross, inputs), mul(column(ridge), start)),
  ];
  return {
    count,
    cross,
    squares,
    matrix: gram,
    times: matmul,
    gramOf,
    curvature: () => spectralNorm(gram),
    solve: (...problem) => choleskySolve(...equations(...problem)),
    losses(groups, weight) {
      // One factorisation serves all the widths, since its leading blocks are those of the smaller problems.
      const inputs = groups.flat();
      const [factor, side] = equations(inputs, ridgeOf(take(squares.inputs, inputs)), take(weight, inputs));
      const gains = [...sum(square(solveTriangular(factor, side, { lower: true })), { axis: 1 }).data];
      const losses = [0];
      for (const { length } of groups.slice(1).reverse())
        losses.push(gains.splice(-length).reduce((a, b) => a + b, losses.at(-1) as number));
      return losses.reverse();
    },
  };
}

/** Works in the smaller of the two spaces: that of the inputs, or by the push-through identity that of the rows. */
function ridgeStep(x: Tensor, residual: Tensor, ridge: Tensor): Tensor {
  const [count, size] = x.shape;
  if (size <= count)
    return choleskySolve(factorWith(einsum('ni,nj->ij', x, x), ridge), einsum('ni,no->io', x, residual));
  const eased = div(x, ridge);
  return einsum('ni,no->io', eased, choleskySolve(factorWith(einsum('ni,mi->nm', eased, x), ones([count])), residual));
}

/** The widths between those that are measured take the loss on the line that joins theirs. */
function heldOutLosses(x: Tensor, y: Tensor, groups: readonly Inputs[], weight: Tensor): number[] {
  const split = Math.ceil(x.shape[0] * (1 - HELD_OUT));
  const design = fromRows(slice(x, { stop: split }), slice(y, { stop: split }));
  const [others, targets] = [x, y].map((rows) => slice(rows, { start: Math.min(split, x.shape[0] - 1) }));
  const losses: number[] = [];
  for (let width = 1; losses.length < groups.length; width = Math.min(groups.length, Math.ceil(WIDTH_STEP * width))) {
    const inputs = groups.slice(0, width).flat();
    const residual = (): Tensor => sub(targets, matmul(take(others, inputs, 1), leastSquares(design, inputs, weight)));
    const loss = width < groups.length ? sum(square(residual())).data[0] / others.shape[0] : 0;
    const known = losses.length;
    const last = losses.at(-1) ?? loss;
    for (let step = 1; known + step <= width; step++) losses.push(last + ((loss - last) * step) / (width - known));
  }
  return losses;
}

/** A regression from its rows. The whole Gram matrix is never formed. */
export function fromRows(x: Tensor, y: Tensor): RegressionData {
  const [count] = x.shape;
  return {
    count,
    cross: div(einsum('ni,no->io', x, y), count),
    squares: { inputs: mean(square(x), { axis: 0 }), outputs: mean(square(y), { axis: 0 }) },
    matrix: x,
    times: (matrix, weight) => einsum('ni,no->io', matrix, div(matmul(matrix, weight), count)),
    gramOf(inputs) {
      const part = take(x, inputs, 1);
      return div(einsum('ni,nj->ij', part, part), count);
    },
    curvature: () => spectralNorm(x) ** 2 / count,
    solve(inputs, ridge, start) {
      const part = cast(take(x, inputs, 1), 'f64');
      return add(start, ridgeStep(part, sub(y, matmul(part, start)), mul(ridge, count)));
    },
    losses: (groups, weight) => heldOutLosses(x, y, groups, weight),
  };
}
