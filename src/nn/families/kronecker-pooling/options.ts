import type { Tensor } from '../../../base/tensor.js';

/** The options of every second-order pooling. */
export interface SecondOrderOptions {
  /** Whether the result gets a signed square root, and then unit length. True by default. */
  normalize?: boolean;
  /**
   * First takes the share `strength` (0.6) of each map's dominant direction away, found by `iterations` (2) of the power
   * method. `{}` asks for those defaults.
   */
  damping?: { iterations?: number; strength?: number };
}

/** The options of `kroneckerPooling`. */
export interface KroneckerPoolingOptions extends SecondOrderOptions {
  /** The channels of the two projections, `[a, b]`, or one size for both. The result has `a * b` entries. */
  size: number | readonly [number, number];
  /** The size of the identity in each projection. It divides the channels, `a` and `b`. With 1 they are dense. */
  groups: number;
  /** How many Kronecker products are summed; 2 by default. */
  rank?: number;
  /** The projections have their identities on 'opposite' sides by default, or on the 'same' one, or 'trained'. */
  identities?: 'opposite' | 'same' | 'trained';
}

/** The options of `bilinearPooling`. */
export interface BilinearPoolingOptions extends SecondOrderOptions {
  /** Keeps only the entries on and above the diagonal. False by default. */
  triangle?: boolean;
}

/** The options of `pcaPooling`. */
export interface PcaPoolingOptions extends SecondOrderOptions {
  /** The channels of the projection. The result has `size * size` entries. */
  size: number;
  /** Features whose last axis is the channels. The projection starts from their principal components, or at random. */
  sample?: Tensor;
}

/** The options of `progressivePooling`. */
export interface ProgressivePoolingOptions extends SecondOrderOptions {
  /** The channels of the second projection. The result has `size * size` entries. */
  size: number;
  /** The channels of the first projection; 256 by default. */
  hidden?: number;
}

/** The options of `randomMaclaurinPooling`. */
export interface RandomMaclaurinPoolingOptions extends SecondOrderOptions {
  /** The length of the result. */
  outputs: number;
  /** Keeps the random signs from training. True by default. */
  frozen?: boolean;
}
