/** Blocks of low displacement rank for any two fixed operators: each block `W` solves `W - A W B = G Hᵀ`. */
import { EinloomError } from '../../../base/errors.js';
import { checkCount, checkOptions } from '../../../base/options.js';
import { checkTensor, type ReadonlyTensor, type Tensor } from '../../../base/tensor.js';
import { formatShape, sameShape } from '../../../ir/size.js';
import { solve } from '../../../linalg/solve.js';
import { svd } from '../../../linalg/svd.js';
import { einsum } from '../../../ops/einsum.js';
import { cast, mul, sqrt, sub } from '../../../ops/elementwise.js';
import { concat, stack } from '../../../ops/join.js';
import { matmul } from '../../../ops/products.js';
import { randomNormal } from '../../../ops/random.js';
import { transpose } from '../../../ops/rearrange.js';
import { norm } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { slice } from '../../../ops/slice.js';
import { eye } from '../../../ops/tensor.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import type { Structure } from '../../structure.js';
import { eachBlock, toBlocks } from '../blocks.js';
import { type BlockGrid, fromBlocks, gridOf } from './blocks.js';

/** The options of `fixedDisplacementWeight`. */
export interface FixedDisplacementOptions {
  /** Of each block's displacement. */
  rank: number;
  /** `A` and `B`, both of the size of a block. `A ** period` must be `a I`, and `I - a B ** period` invertible. */
  operators: readonly [ReadonlyTensor, ReadonlyTensor];
  /** The power at which `A` repeats; by default, the side of a block. */
  period?: number;
}

/** `closing` is the inverse of `I - a B ** period`. */
type FixedOperators<T> = { readonly a: T; readonly b: T; readonly closing: T; readonly period: number };

/** How far, relatively, `A ** period` may be from a multiple of the identity. */
const PERIOD_TOLERANCE = 1e-4;

function power(matrix: Tensor, exponent: number): Tensor {
  if (exponent === 1) return matrix;
  const even = power(matmul(matrix, matrix), exponent >> 1);
  return exponent % 2 ? matmul(even, matrix) : even;
}

function checkedOperators({ operators, period: given }: FixedDisplacementOptions): FixedOperators<Tensor> {
  if (!Array.isArray(operators) || operators.length !== 2)
    throw new EinloomError('argument', 'fixedDisplacementWeight needs `operators`, a list of two matrices.');
  for (const operator of operators) checkTensor(operator, 'An operator');
  const [a, b] = operators.map((operator: ReadonlyTensor) => cast(operator, 'f64'));
  const [size] = a.shape;
  if (!(size > 0 && [a, b].every(({ shape }) => sameShape(shape, [size, size])))) {
    const shapes = `${formatShape(a.shape)} and ${formatShape(b.shape)}`;
    throw new EinloomError('shape', `fixedDisplacementWeight needs square operators of one size, but has ${shapes}.`);
  }
  checkCount(given, 1, 'period', size);
  const period = given ?? size;
  const identity = eye(size, { dtype: 'f64' });
  const cycle = power(a, period);
  const distance = norm(sub(cycle, mul(identity, cycle.data[0]))).data[0];
  if (!(distance <= PERIOD_TOLERANCE * Math.max(1, norm(cycle).data[0]))) {
    const rule = `the first operator to the power ${period} to be a multiple of the identity`;
    throw new EinloomError('argument', `fixedDisplacementWeight needs ${rule}.`);
  }
  const closing = solve(sub(identity, mul(power(b, period), cycle.data[0])), identity);
  return { a: cast(a, 'f32'), b: cast(b, 'f32'), closing: cast(closing, 'f32'), period };
}

/**
 * `operator ** k` times the vectors `[t, i, j, place, rank]` for each `k < period`, along the last axis, by doubling.
 */
function krylov<T extends Tensor | Traced>(operator: T, vectors: T, period: number): T {
  const width = period * (vectors.shape[4] as number);
  let step = operator;
  let found = vectors;
  for (let count = 1; count < period; count *= 2) {
    found = concat([found, einsum('uv,tijvk->tijuk', step, found)], { axis: -1 }) as T;
    if (2 * count < period) step = matmul(step, step) as T;
  }
  return slice(found, { axis: -1, stop: width }) as T;
}

function blocksOf<T extends Tensor | Traced>({ a, b, closing, period }: FixedOperators<T>, left: T, right: T): T {
  const columns = krylov(a, left, period);
  const rows = krylov(transpose(b) as T, right, period);
  return einsum('tijuk,tijwk,wv->tjviu', columns, rows, closing) as T;
}

/** Random factors whose blocks have the layer's `std`. That depends on the operators, so it is measured. */
function randomFactors(operators: FixedOperators<Tensor>, grid: BlockGrid, rank: number, seed: number): Tensor[] {
  const { taps, rows, columns, size, layer } = grid;
  const [left, right] = [seed, seed + 1].map((own) => randomNormal([taps, rows, columns, size, rank], { seed: own }));
  const blocks = blocksOf(operators, left, right);
  const scale = Math.sqrt((layer.std * Math.sqrt(blocks.data.length)) / norm(blocks).data[0]);
  return [mul(left, scale), mul(right, scale)];
}

function projectedFactors(weight: Tensor, { a, b }: FixedOperators<Tensor>, grid: BlockGrid, rank: number): Tensor[] {
  const { taps, rows, columns, size } = grid;
  const blocks = reshape(einsum('tjivu->tijuv', toBlocks(weight, [size, size])), [-1, size, size]);
  const pairs = eachBlock(sub(blocks, einsum('ux,nxy,yv->nuv', a, blocks, b))).map((displacement) => {
    const { u, s, vt } = svd(displacement, { rank });
    return [mul(u, sqrt(s)), mul(transpose(vt), sqrt(s))];
  });
  return [0, 1].map((side) => reshape(stack(pairs.map((pair) => pair[side])), [taps, rows, columns, size, rank]));
}

function displaced(operators: FixedOperators<Tensor>, rank: number, start?: Tensor[]): Structure {
  const [size] = operators.a.shape;
  return {
    name: `fixed displacement, rank ${rank}`,
    create(scope, layer) {
      const grid = gridOf(layer, size);
      const [left, right] = start ?? randomFactors(operators, grid, rank, scope.seedOf('left'));
      const [a, b, closing] = (['a', 'b', 'closing'] as const).map((name) =>
        scope.parameter(name, operators[name], { frozen: true }),
      );
      const fixed = { a, b, closing, period: operators.period };
      return {
        whole: fromBlocks(blocksOf(fixed, scope.parameter('left', left), scope.parameter('right', right)), grid),
      };
    },
    project: (weight, layer) =>
      displaced(operators, rank, projectedFactors(weight, operators, gridOf(layer, size), rank)),
  };
}

/**
 * A weight of low displacement rank, for two operators `A` and `B` of your choice. It has blocks `W`, outputs by
 * inputs, with `W - A W B = left rightᵀ`. The operators are frozen dense matrices, so this saves trained parameters,
 * not work. Projection truncates each block's displacement by SVD.
 *
 * @param options The `rank`, and the two `operators`.
 * @example
 * const shift = roll(eye(64), 1, { axis: 0 });
 * const weight = fixedDisplacementWeight({ rank: 2, operators: [shift, mul(transpose(shift), 0.9)] });
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 64, bias: false, weight }) }), {
 *   inputs: { x: [1, 64] },
 * });
 * model.count().parameters; // => 256
 */
export function fixedDisplacementWeight(options: FixedDisplacementOptions): Structure {
  checkOptions(options, ['rank', 'operators', 'period'], 'fixedDisplacementWeight');
  const operators = checkedOperators(options);
  checkCount(options.rank ?? null, 1, 'rank', operators.a.shape[0]);
  return displaced(operators, options.rank);
}
