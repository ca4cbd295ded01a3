/** Arguments on which to check the elementwise primitives. */

import type { FloatType } from '../../src/base/dtype.js';
import { FORMAT } from '../../src/codegen/cpu/math/common.js';
import { ARITY, type MapOp } from '../../src/ir/elementwise.js';
import type { Row } from './accuracy.js';

/** Every combination of the limits of the type, ties, integers, and the points where a function changes method. */
export function specialRows(op: MapOp, dtype: FloatType): Row[] {
  const { fractionBits, bias } = FORMAT[dtype];
  const epsilon = 2 ** -fractionBits;
  const [normal, largest] = [2 ** (1 - bias), (2 - epsilon) * 2 ** bias];
  const limits = [0, normal * epsilon, 3 * normal * epsilon, normal * (1 - epsilon), normal, largest, Infinity];
  const integers = [1, 2, 3, 20, 44, 100, 1000, 1 / epsilon + 1, 2 / epsilon, 2 ** 12, 2 ** 20, 2 ** 100, 2 ** 101];
  const fractions = [0.5, 1.5, 2.5, 1 - epsilon / 2, 1 + epsilon, Math.SQRT2, Math.PI / 2, Math.PI];
  const exponents = [88.72, 88.73, 103.9, 104, 176, 709.78, 709.79, 745.1, 745.2, 1418];
  const values = [Number.NaN, ...[...limits, ...integers, ...fractions, ...exponents].flatMap((x) => [x, -x])];
  if (ARITY[op] === 1) return values.map((x) => [x]);
  return values.flatMap((a) => values.map((b) => [a, b, 7]));
}

/** Uniform on (-1, 1), with every bit of an f64 in play. */
function generator(seed: number): () => number {
  let state = seed;
  const next = (): number => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return state;
  };
  return () => (next() + next() / 2 ** 32) / 2 ** 31;
}

/** Math.pow in Node 20 is off by hundreds of ulp for exponents above 2^31, so it cannot judge those. */
const MAX_EXPONENT = Number.parseInt(process.versions.node, 10) >= 24 ? Infinity : 2 ** 31;

export function sweepRows(op: MapOp, dtype: FloatType, count: number): Row[] {
  const random = generator(0x2545f491);
  const { fractionBits, bias } = FORMAT[dtype];
  const range = bias + fractionBits;
  const draws = [
    () => random(),
    () => 7 * random(),
    () => 40 * random(),
    () => range * Math.LN2 * random(),
    () => random() * 2 ** (range * random()),
    () => random() * 2 ** (100 * random()),
    () => 1 + random() * 2 ** (-fractionBits * Math.abs(random())),
    () => (Math.round(2 ** (30 * Math.abs(random()))) * Math.PI) / 2,
  ];
  const draw = (): number => draws[Math.floor(Math.abs(random()) * draws.length)]();
  // Most random powers overflow or are NaN, so aim the exponent at a finite result.
  const power = (base: number): Row => {
    const exponent = (range * random()) / Math.log2(Math.abs(base));
    return [base, base < 0 ? Math.round(exponent) : exponent];
  };
  const rows = Array.from({ length: count }, (_, at) =>
    op === 'pow' && at % 2 === 0 ? power(draw()) : Array.from({ length: ARITY[op] }, draw),
  );
  return op === 'pow' ? rows.filter(([, exponent]) => Math.abs(exponent) <= MAX_EXPONENT) : rows;
}
