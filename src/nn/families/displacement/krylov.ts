/**
 * Krylov matrices, whose column `k` is `A^k v`. In the formulas of this folder `b` is the batch, `g` a block of the
 * weight, `s` a generator `v`, `i` a position, and `k` a power.
 */

import { input } from '../../../ir/build.js';
import { vjp } from '../../../ops/derivatives.js';
import { einsum } from '../../../ops/einsum.js';
import { add, less, mul } from '../../../ops/elementwise.js';
import { pad } from '../../../ops/pad.js';
import { iota } from '../../../ops/rearrange.js';
import { slice } from '../../../ops/slice.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { isSmooth, Ring } from '../spectrum.js';

/** The Krylov matrices of one operator for each block, as the map from `u[b, g, i]` to `w[b, g, s, k] = u . A^k v`. */
export type Krylov = (u: Traced) => Traced;

/** The size of the last axis. */
export const lengthOf = (x: Traced): number => x.shape.at(-1) as number;

/** With zeros at the end of the last axis. */
export const paddedTo = (x: Traced, length: number): Traced => pad(x, [[0, length - lengthOf(x)]], { axis: -1 });

/** The sum of `w[b, g, s, k] A^k v` over `s` and `k`. The map is linear, so its derivative is its transpose. */
export function combineColumns(krylov: Krylov, w: Traced): Traced {
  const u = new Traced(input('u', w.shape.toSpliced(2, 1), w.dtype));
  return vjp(krylov(u), u, w);
}

/** The product of all the elements before each one on the last axis, in a logarithmic number of steps. */
export function productsBefore(x: Traced): Traced {
  const length = lengthOf(x);
  const delayed = (y: Traced, steps: number): Traced =>
    add(pad(slice(y, { axis: -1, stop: length - steps }), [[steps, 0]], { axis: -1 }), less(iota(length), steps));
  let products = delayed(x, 1);
  for (let steps = 1; steps < length - 1; steps *= 2) products = mul(products, delayed(products, steps));
  return products;
}

/** Of the shift that multiplies what wraps around by `corner`. Its products are correlations with the generators. */
export function shiftKrylov(generators: Traced, corner: Traced | number): Krylov {
  const n = lengthOf(generators);
  const wrapsAlike = (corner === 1 || corner === -1) && isSmooth(n);
  const ring = wrapsAlike ? new Ring(n, corner) : Ring.around(n);
  const signals = wrapsAlike || corner === 0 ? generators : ring.twoSided(mul(generators, corner), generators);
  const matrices = ring.multiplier(signals, 'correlation');
  return (u) => ring.inverse(einsum('bgfa,gsfac->bgsfc', ring.forward(u), matrices));
}

/** Of the diagonal operator `nodes[g, i]`. */
export function diagonalKrylov(generators: Traced, nodes: Traced): Krylov {
  const powers = productsBefore(einsum('[g, i] -> [g, i, k]', nodes, { sizes: { k: lengthOf(nodes) } }));
  return (u) => einsum('bgi,gsi,gik->bgsk', u, generators, powers);
}
