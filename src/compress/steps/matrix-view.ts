/** A layer's weight seen as a matrix, and the two thin layers that a low rank of that matrix stands for. */

import type { FloatType } from '../../base/dtype.js';
import { dtypeOf, elementCount, type Tensor } from '../../base/tensor.js';
import { type Labels, sizesOf, viewed } from '../../decompose/diagram.js';
import type { Size } from '../../ir/size.js';
import { matrixResult, readMatrix } from '../../linalg/arguments.js';
import { exactSvd } from '../../linalg/exact-svd.js';
import { copy, type Matrix, scaleRow, transpose, view } from '../../linalg/matrix.js';
import type { SpectralFactors } from '../../linalg/merge.js';
import { multiply } from '../../linalg/products.js';
import { singularValues } from '../../linalg/svd.js';
import { fittedStructure, type WeightNetwork } from '../../nn/families/network.js';
import { bySite, trainNetwork, weightModes } from '../../nn/families/tensorial/networks.js';
import type { Layer } from '../../nn/layer.js';
import { denseWeight, type Structure } from '../../nn/structure.js';
import { einsum } from '../../ops/einsum.js';
import type { Traced } from '../../runtime/trace/traced.js';

/**
 * How a convolution splits in two. `channel` puts the whole window in the first layer, and the second is 1 x 1.
 * `spatial` leaves the window's first axis to the second layer, if the window has more than one.
 */
export type LowRankScheme = 'channel' | 'spatial';
export const SCHEMES: readonly LowRankScheme[] = ['channel', 'spatial'];

/**
 * The matrix `left^T diag(values) right`. `left` has the first layer's vectors as its rows, and `right` the second's.
 */
export type Triplets = SpectralFactors;

export type MatrixSide = 'left' | 'right';

export const matrixOf = ({ data, shape }: Tensor, rows = shape[0]): Matrix =>
  readMatrix({ data, shape: [rows, data.length / rows] }, 'a layer').values;

export function leading({ values, left, right }: Triplets, rank: number): Triplets {
  return { values: values.subarray(0, rank), left: view(left, 0, 0, rank), right: view(right, 0, 0, rank) };
}

function scaledRows(vectors: Matrix, factors: Float64Array): Matrix {
  const result = copy(vectors);
  for (const [row, factor] of factors.entries()) scaleRow(factor, result, row);
  return result;
}

export class MatrixView {
  readonly name: string;
  /** The labels of the weight along the matrix's rows and along its columns. */
  readonly labels: Readonly<Record<MatrixSide, Labels>>;
  /** The labels of the weight's axes. */
  readonly axes: Labels;
  readonly rows: number;
  readonly columns: number;
  readonly dtype: FloatType;
  readonly network: WeightNetwork;

  constructor(
    readonly layer: Layer,
    readonly weight: Tensor,
    readonly scheme: LowRankScheme = 'channel',
  ) {
    const modes = weightModes(layer);
    const { window, ins, outs } = modes;
    const later = scheme === 'spatial' && window.length > 1 ? 1 : 0;
    this.name = layer.name;
    this.labels = { left: [...window.slice(later), ...ins], right: [...window.slice(0, later), ...outs] };
    this.axes = modes.output.flat();
    this.network = trainNetwork(modes, { input: this.labels.left, output: this.labels.right });
    this.rows = elementCount(this.sizes('left'));
    this.columns = elementCount(this.sizes('right'));
    this.dtype = dtypeOf(weight.data) as FloatType;
  }

  get fullRank(): number {
    return Math.min(this.rows, this.columns);
  }

  /** The parameters of what `structureOf` gives at this rank. */
  parametersAt(rank: number): number {
    return Math.min(rank * (this.rows + this.columns), this.rows * this.columns);
  }

  svd(weight = this.weight): Triplets {
    return exactSvd(matrixOf(bySite(weight, this.network)));
  }

  singularValues(): Tensor {
    return singularValues(bySite(this.weight, this.network));
  }

  weightOf({ values, left, right }: Triplets): Tensor {
    const whole = matrixResult(multiply(transpose(left), scaledRows(right, values)), this.dtype);
    const parts = viewed(whole, [...this.sizes('left'), ...this.sizes('right')]);
    return einsum({ inputs: [[...this.labels.left, ...this.labels.right]], output: this.axes }, parts);
  }

  /** Two layers, each with the roots of the values; or one dense layer, if two would be no smaller. */
  structureOf(triplets: Triplets): Structure {
    const rank = triplets.values.length;
    if (this.parametersAt(rank) === this.rows * this.columns) return denseWeight(this.weightOf(triplets));
    const roots = triplets.values.map(Math.sqrt);
    const factors = [transpose(scaledRows(triplets.left, roots)), scaledRows(triplets.right, roots)];
    return fittedStructure(this.axes.length > 2 ? `${this.scheme}-wise low-rank` : 'low-rank', this.network, {
      factors: factors.map((factor) => matrixResult(factor, this.dtype)),
      ranks: [rank],
    });
  }

  /** The shape of one side's vectors as a tensor. */
  shapeOf<S extends Size>(side: MatrixSide, rank: S): (S | number)[] {
    return [rank, ...this.sizes(side)];
  }

  tensorOf(side: MatrixSide, vectors: Matrix): Tensor {
    return viewed(matrixResult(copy(vectors), this.dtype), this.shapeOf(side, vectors.rows));
  }

  /** The weight of both sides' vectors, with values or a matrix between them. */
  product(left: Traced, middle: Traced, right: Traced): Traced {
    const ranks = ['p', 'q'].slice(0, middle.shape.length);
    const inputs = [['p', ...this.labels.left], ranks, [ranks[ranks.length - 1], ...this.labels.right]];
    return einsum({ inputs, output: this.axes }, left, middle, right);
  }

  private sizes(side: MatrixSide): number[] {
    return sizesOf(this.network, this.labels[side]);
  }
}
