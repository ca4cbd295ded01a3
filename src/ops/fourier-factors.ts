/** What fast Fourier transforms are made of: the radices of a length, and tables of rotations. */

import type { FloatType } from '../base/dtype.js';
import { elementCount } from '../base/tensor.js';
import { constant } from '../ir/build.js';
import { type Index, plain } from '../ir/index-map.js';
import type { Operand } from '../ir/node.js';

/** A dense factor of 8 fills a register tile. Larger ones do more arithmetic, and smaller ones more passes. */
const RADIX = 8;
/** A length with a larger prime factor goes through Bluestein's convolution. */
export const MAX_PRIME = 61;

/** Factors of `n`, each a prime or at most `RADIX`. */
export function radices(n: number): number[] {
  const found: number[] = [];
  let rest = n;
  let prime = 2;
  while (rest > 1) {
    if (rest % prime !== 0) {
      prime = prime * prime > rest ? rest : prime + 1;
      continue;
    }
    const joinsLast = found.length > 0 && found[found.length - 1] * prime <= RADIX;
    if (joinsLast) found[found.length - 1] *= prime;
    else found.push(prime);
    rest /= prime;
  }
  return found.length > 0 ? found.sort((a, b) => b - a) : [1];
}

/** The factor that multiplies by `exp(i * angle)` at each value of the indices. Without `from`, it takes real numbers. */
export function rotations(
  indices: readonly Index[],
  angle: (...at: number[]) => number,
  from: Index | undefined,
  to: Index,
  dtype: FloatType,
): Operand {
  const sizes = indices.map((index) => index.size as number);
  const count = elementCount(sizes);
  const width = from ? 4 : 2;
  const values = new Float64Array(count * width);
  const at = sizes.map(() => 0);
  for (let point = 0; point < count; point++) {
    const cos = Math.cos(angle(...at));
    const sin = Math.sin(angle(...at));
    values.set(from ? [cos, sin, -sin, cos] : [cos, sin], point * width);
    for (let axis = at.length - 1; axis >= 0 && ++at[axis] === sizes[axis]; axis--) at[axis] = 0;
  }
  const all = [...indices, ...(from ? [from] : []), to];
  const shape = all.map((index) => index.size as number);
  return { node: constant(values, shape, dtype), axes: all.map(plain) };
}
