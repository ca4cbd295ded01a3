/**
 * The step of one factor of an alternating fit. With the other factors held, the squared error is a quadratic in the
 * step D: `<D, H D> / 2 - <descent, D>`. Every row of the factor (a position along its modes) has the same H.
 */
import { elementCount, type Tensor } from '../base/tensor.js';
import { cholesky, choleskySolve, eigh } from '../linalg/index.js';
import { einsum } from '../ops/einsum.js';
import { abs, add, div, greater, maximum, mul, neg, relu, sub, where } from '../ops/elementwise.js';
import { gather } from '../ops/lookup.js';
import { outer } from '../ops/products.js';
import { transpose } from '../ops/rearrange.js';
import { scan } from '../ops/scan.js';
import { arange, eye, ones, zeros } from '../ops/tensor.js';
import { fused, type Result } from '../runtime/trace/lift.js';
import type { Traced } from '../runtime/trace/traced.js';
import { conjugated, numbered } from './diagram.js';

/**
 * H = `weight kron(...grams) + shift I`. A factor is laid out as its rows, then one axis for each Gram matrix. A CP
 * factor has one, a core of a train two, and a Tucker core one for each axis.
 */
export interface Hessian {
  readonly grams: readonly Tensor[];
  readonly weight: number;
  readonly shift: number;
}

/** The projected gradient steps in one update of a non-negative core. */
const CORE_STEPS = 30;

/** The passes over a row end once one moves it by this fraction of the first (Gillis and Glineur, 2012). */
const SETTLED = 0.1;
const MAX_PASSES = 10;

/** Multiplies each axis but the first by a matrix on the right. */
export function timesEach<T extends Tensor | Traced>(x: T, matrices: readonly T[]): Result<T> {
  const from = numbered('a', matrices.length);
  const to = numbered('b', matrices.length);
  const inputs = [['row', ...from], ...from.map((label, at) => [label, to[at]])];
  return einsum({ inputs, output: ['row', ...to] }, x, ...matrices) as Result<T>;
}

/** The mean of the diagonal of `kron(...grams)`. */
export function meanDiagonal(grams: readonly Tensor[]): number {
  return elementCount(grams.map((gram) => einsum('rr->', gram).data[0] / gram.shape[0]));
}

/** The root mean square of that diagonal. */
export function rmsDiagonal(grams: readonly Tensor[]): number {
  return elementCount(grams.map((gram) => Math.sqrt(einsum('rr,rr->', gram, gram).data[0] / gram.shape[0])));
}

/** H itself, where there is one Gram matrix. */
function formed({ grams: [gram], weight, shift }: Hessian): Tensor {
  return add(mul(gram, weight), mul(eye(gram.shape[0], { dtype: 'f64' }), shift));
}

/** The step to the minimum. A Kronecker product is never formed, since its eigenvectors are those of its parts. */
export function freeStep(descent: Tensor, hessian: Hessian): Tensor {
  const { grams, weight, shift } = hessian;
  if (grams.length === 1) return transpose(choleskySolve(cholesky(conjugated(formed(hessian))), transpose(descent)));
  const parts = grams.map((gram) => eigh(gram));
  const bases = parts.map(({ vectors }) => vectors);
  const values = outer(ones([1], { dtype: 'f64' }), ...parts.map((part) => relu(part.values)));
  const rotated = div(timesEach(descent, bases), add(mul(values, weight), shift));
  return timesEach(
    rotated,
    bases.map((basis) => transpose(conjugated(basis))),
  );
}

/** Accelerated projected gradients (Beck and Teboulle, 2009). The row sums of |H| bound H, and so give safe steps. */
function projectedStep(factor: Tensor, descent: Tensor, { grams, weight, shift }: Hessian): Tensor {
  const rowSums = timesEach(ones([1, ...factor.shape.slice(1)], { dtype: 'f64' }), grams.map(abs));
  const bound = add(mul(rowSums, weight), shift);
  const lowest = mul(factor, -1);
  let step = mul(factor, 0);
  let ahead = step;
  for (let count = 0; count < CORE_STEPS; count++) {
    const values = [step, ahead, descent, bound, lowest, weight, shift, count / (count + 3), ...grams];
    [step, ahead] = fused(
      'projectedStep',
      values,
      (last, from, downhill, curvature, floor, w, s, momentum, ...parts) => {
        const slope = sub(downhill, add(mul(timesEach(from, parts), w), mul(from, s)));
        const next = maximum(add(from, div(slope, curvature)), floor);
        return [next, add(next, mul(sub(next, last), momentum))];
      },
    );
  }
  return step;
}

/**
 * One exact step in each column in turn, for all the rows that are still `moving`. The factor and its descent are given
 * transposed. It gives them after the steps, and the squared length of each row's move.
 */
function descendColumns(columns: Traced, descent: Traced, hessian: Traced, moving: Traced): Traced[] {
  const at = arange(columns.shape[0] as number, { dtype: 'i32' });
  const [rest, steps] = scan(
    (downhill, each) => {
      const step = mul(maximum(div(gather(downhill, each.at), each.curvature), neg(each.column)), moving);
      return [sub(downhill, outer(each.couplings, step)), step];
    },
    descent,
    { at, column: columns, couplings: hessian, curvature: einsum('rr->r', hessian) },
  );
  return [add(columns, steps), rest, einsum('ri,ri->i', steps, steps)];
}

/** All the passes are one kernel, since a call for each would cost a small factor more than its arithmetic. */
function halsStep(factor: Tensor, descent: Tensor, hessian: Tensor): Tensor {
  return fused('halsStep', [factor, descent, hessian], (x, slope, h) => {
    const none = zeros([factor.shape[0]], { dtype: 'f64' });
    const [last] = scan(
      ({ columns, downhill, firstMoves, moving }) => {
        const [next, rest, moves] = descendColumns(columns, downhill, h, moving);
        const first = where(firstMoves, firstMoves, moves);
        return [
          { columns: next, downhill: rest, firstMoves: first, moving: greater(moves, mul(first, SETTLED ** 2)) },
          null,
        ];
      },
      { columns: transpose(x), downhill: transpose(slope), firstMoves: none, moving: add(none, 1) },
      null,
      { length: MAX_PASSES },
    );
    return [sub(transpose(last.columns), x)];
  })[0];
}

/**
 * A step towards the minimum that leaves no entry of the factor negative. For a matrix it is hierarchical alternating
 * least squares (HALS; Cichocki and Phan, 2009), which solves for one column at a time.
 */
export function nonNegativeStep(factor: Tensor, descent: Tensor, hessian: Hessian): Tensor {
  if (hessian.grams.length !== 1) return projectedStep(factor, descent, hessian);
  return halsStep(factor, descent, formed(hessian));
}
