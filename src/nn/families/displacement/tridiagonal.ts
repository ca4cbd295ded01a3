/** Banded operators around a ring: `(A v)[i]` is the sum over `d` of `band[g, i, d] v[i + d - reach]`. */
import { einsum } from '../../../ops/einsum.js';
import { concat } from '../../../ops/join.js';
import type { Traced } from '../../../runtime/traced.js';
import { type Krylov, lengthOf } from './krylov.js';

const neighbour = (band: Traced): string => `(i + d - ${(lengthOf(band) - 1) / 2}) % ${band.shape[1]}`;

const squared = (band: Traced): Traced => einsum(`[g, i, d], [g, ${neighbour(band)}, e] -> [g, i, d + e]`, band, band);

const applied = (band: Traced, columns: Traced): Traced =>
  einsum(`[g, i, d], [g, ${neighbour(band)}, c] -> [g, i, c]`, band, columns);

/**
 * Forms the matrices. A step for each column would make `n` nodes, and doubling alone would take `n³` operations as the
 * band fills. So one power near `sqrt(n)` strides along, and doubling fills in the columns between its steps.
 */
export function tridiagonalKrylov(generators: Traced, band: Traced): Krylov {
  const n = lengthOf(generators);
  const powers: Traced[] = [];
  let stride = band;
  for (; 4 ** powers.length < n; stride = squared(stride)) powers.push(stride);
  const j = 2 ** powers.length;
  const steps = [einsum('gsi->gis', generators)];
  while (steps.length * j < n) steps.push(applied(stride, steps[steps.length - 1]));
  const columns = powers.reduce(
    (known, power) => concat([known, applied(power, known)], { axis: -1 }),
    concat(steps, { axis: -1 }),
  );
  const inOrder = `[b, g, (j t s)] -> [b, g, s, ${j}*t + j : ${n}]`;
  return (u) => einsum(inOrder, einsum('bgi,gic->bgc', u, columns), { sizes: { j, t: steps.length } });
}
