/**
 * How much each change of a weight changes a model's outputs. The Gauss-Newton matrix is taken to be a Kronecker
 * product with one factor for each part of the weight's axes, so that whitening the parts turns it into the Frobenius
 * norm.
 */

import type { Tensor } from '../../base/tensor.js';
import { type Labels, type Modes, sizesOf, viewed } from '../../decompose/diagram.js';
import { eigh } from '../../linalg/index.js';
import { einsum } from '../../ops/einsum.js';
import { cast, mul } from '../../ops/elementwise.js';
import { modeProduct } from '../../ops/products.js';

/** Added to eigenvalues whose mean is 1. Without it, what the inputs never showed would count for nothing. */
const DAMPING = 0.02;

/** A function of a covariance, or of its diagonal, scaled to a mean eigenvalue of 1. */
function powers(covariance: Tensor): { root: Tensor; inverse: Tensor } {
  const { values, vectors } = covariance.shape.length === 1 ? { values: covariance } : eigh(covariance);
  const mean = (values.data as Float64Array).reduce((total, value) => total + value) / values.data.length;
  const raised = (power: number): Tensor => {
    const data = Float64Array.from(
      values.data,
      (value) => (mean > 0 ? Math.max(0, value) / mean + DAMPING : 1) ** power,
    );
    const diagonal = { data, shape: values.shape };
    return vectors ? einsum('ik,k,jk->ij', vectors, diagonal, vectors) : diagonal;
  };
  return { root: raised(0.5), inverse: raised(-0.5) };
}

export class Metric {
  private readonly maps: ReadonlyMap<string, ReturnType<typeof powers>>;

  /**
   * `covariances` has for each part that of the outputs' gradients, as a matrix or a diagonal. `scale` is their mean
   * square over the weight's elements.
   */
  constructor(
    readonly modes: Modes,
    covariances: ReadonlyMap<string, Tensor>,
    readonly scale: number,
  ) {
    this.maps = new Map([...covariances].map(([label, covariance]) => [label, powers(covariance)]));
  }

  whitened(weight: Tensor): Tensor {
    const labels = this.modes.output.flat();
    const parts = viewed(weight, sizesOf(this.modes, labels));
    return viewed(cast(this.mapped(parts, labels, 'root'), 'f32'), weight.shape);
  }

  /** A factor of the whitened weight, made into one of the weight. */
  restored(factor: Tensor, labels: Labels): Tensor {
    return this.mapped(factor, labels, 'inverse');
  }

  private mapped(tensor: Tensor, labels: Labels, way: 'root' | 'inverse'): Tensor {
    return labels.reduce((x, label, axis) => {
      const map = this.maps.get(label)?.[way];
      if (!map) return x;
      const along = [...sizesOf(this.modes, [label]), ...labels.slice(axis + 1).map(() => 1)];
      return map.shape.length === 2 ? modeProduct(x, map, axis) : mul(x, viewed(map, along));
    }, tensor);
  }
}
