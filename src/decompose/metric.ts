/**
 * How much each change of a weight changes a model's outputs. The Gauss-Newton matrix is taken to be a Kronecker
 * product with one factor for each part of the weight's axes, so that whitening the parts turns it into the Frobenius
 * norm.
 */

import type { Tensor } from '../base/tensor.js';
import { eigh } from '../linalg/index.js';
import { einsum } from '../ops/einsum.js';
import { cast, mul } from '../ops/elementwise.js';
import { modeProduct } from '../ops/products.js';
import { type Labels, type Modes, sizesOf, viewed } from './diagram.js';

/** Added to eigenvalues whose mean is 1. Without it, what the inputs never showed would count for nothing. */
const DAMPING = 0.02;

/** A root of a covariance, or of its diagonal, and the inverse of that. */
function powers(covariance: Tensor): { root: Tensor; inverse: Tensor } {
  const { values, vectors } = covariance.shape.length === 1 ? { values: covariance } : eigh(covariance);
  const raised = (power: number): Tensor => {
    const diagonal = { data: Float64Array.from(values.data, (value) => value ** power), shape: values.shape };
    return vectors ? einsum('ik,k,jk->ij', vectors, diagonal, vectors) : diagonal;
  };
  return { root: raised(0.5), inverse: raised(-0.5) };
}

function diagonalOf({ data, shape }: Tensor): Float64Array {
  const step = shape.length === 1 ? 1 : shape[0] + 1;
  return Float64Array.from({ length: shape[0] }, (_, at) => data[at * step]);
}

/** Scaled to a mean variance of 1, and damped. */
function normalized(covariance: Tensor, damping: number): Tensor {
  const { shape } = covariance;
  const mean = diagonalOf(covariance).reduce((total, variance) => total + variance) / shape[0];
  const data = Float64Array.from(covariance.data, (entry) => entry / (mean || 1));
  for (let at = 0; at < data.length; at += shape.length === 1 ? 1 : shape[0] + 1) data[at] += damping;
  return { data, shape };
}

export class Metric {
  private readonly covariances: ReadonlyMap<string, Tensor>;
  private readonly maps = new Map<string, ReturnType<typeof powers>>();

  /**
   * `covariances` has for each part that of the outputs' gradients, as a matrix or a diagonal. `scale` is their mean
   * square over the weight's elements.
   */
  constructor(
    readonly modes: Modes,
    covariances: ReadonlyMap<string, Tensor>,
    readonly scale: number,
    damping = DAMPING,
  ) {
    this.covariances = new Map([...covariances].map(([label, covariance]) => [label, normalized(covariance, damping)]));
  }

  /** With another scale, and damped further. */
  tempered(scale: number, damping: number): Metric {
    return new Metric(this.modes, this.covariances, scale, damping);
  }

  covariance(label: string): Tensor {
    return this.covariances.get(label) as Tensor;
  }

  variances(label: string): Float64Array {
    return diagonalOf(this.covariance(label));
  }

  /** Whether more than the variances along this part is known. */
  isCorrelated(label: string): boolean {
    return (this.covariances.get(label)?.shape[1] ?? 0) > 1;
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
      if (!this.covariances.has(label)) return x;
      const maps = this.maps.get(label) ?? powers(this.covariance(label));
      this.maps.set(label, maps);
      const map = maps[way];
      const along = [...sizesOf(this.modes, [label]), ...labels.slice(axis + 1).map(() => 1)];
      return map.shape.length === 2 ? modeProduct(x, map, axis) : mul(x, viewed(map, along));
    }, tensor);
  }
}
