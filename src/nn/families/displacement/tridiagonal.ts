/** Banded operators around a ring: `(A v)[i]` is the sum over `d` of `band[g, i, d] v[i + d - reach]`. */
import { einsum } from '../../../ops/einsum.js';
import { concat } from '../../../ops/join.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { type Krylov, lengthOf } from './krylov.js';
import { type Algebra, series } from './series.js';

/** An operator, and the generators `[g, s, i]` that it acts on. */
export interface Banded {
  readonly band: Traced;
  readonly generators: Traced;
}

const neighbor = (band: Traced): string => `(i + d - ${(lengthOf(band) - 1) / 2}) % ${band.shape[1]}`;

const composed = (second: Traced, first: Traced): Traced =>
  einsum(`[g, i, d], [g, ${neighbor(second)}, e] -> [g, i, d + e]`, second, first);

const applied = (band: Traced, columns: Traced): Traced =>
  einsum(`[g, i, d], [g, ${neighbor(band)}, c] -> [g, i, c]`, band, columns);

const BANDS: Algebra<Traced> = {
  composed,
  applied: (x, a, c) => einsum('gij->gji', applied(c, einsum('gji->gij', applied(a, x)))),
};

/** `[g, j, i]`: the entries of each block. Its work and memory are those of the Krylov matrices of a few generators. */
export function bandedBlocks(input: Banded, output: Banded): Traced {
  const seed = einsum('gsj,gsi->gji', input.generators, output.generators);
  return series(BANDS, seed, input.band, output.band, lengthOf(seed));
}

/**
 * Forms the matrices. A step for each column would make `n` nodes, and doubling alone would take `n³` operations as the
 * band fills. So one power near `sqrt(n)` strides along, and doubling fills in the columns between its steps.
 */
export function tridiagonalKrylov(generators: Traced, band: Traced): Krylov {
  const n = lengthOf(generators);
  const powers: Traced[] = [];
  let stride = band;
  for (; 4 ** powers.length < n; stride = composed(stride, stride)) powers.push(stride);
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
