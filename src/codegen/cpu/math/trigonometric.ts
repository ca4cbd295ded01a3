/** sin and cos, from x = n π/2 + r, with n an integer and |r| <= π/4. */

import { COS, HALF_PI, SIN, TWO_OVER_PI } from '../../coefficients.js';
import { bits, type Code, type Variable } from '../code.js';
import type { Floats } from '../floats.js';
import { inDoublePrecision, polynomial, rounder, split, subtractMultiple } from './common.js';

/** Up to here, n times the parts of π/2 is exact. */
const FAST_LIMIT = { f32: 2 ** 12, f64: 2 ** 20 };

/** Beyond this, an f64 needs more bits of 2/π than the table has. No finite f32 does. */
const F64_LIMIT = 2 ** 100;

/** Adds the terms, and separately the rounding errors of those additions (Knuth's two-sum). */
function compensatedSum(f: Floats, terms: readonly Code[]): [sum: Variable, error: Code] {
  let sum = f.let(terms[0]);
  let error: Code = f.constant(0);
  for (const code of terms.slice(1)) {
    const term = f.let(code);
    const next = f.let(f.op('add', sum, term));
    const added = f.let(f.op('sub', next, sum));
    const lost = f.op('add', f.op('sub', sum, f.op('sub', next, added)), f.op('sub', term, added));
    [sum, error] = [next, f.let(f.op('add', error, lost))];
  }
  return [sum, error];
}

/** Reduces the sum of f64 pieces of at most 27 bits. Their products with 2/π are exact, so whole turns drop out. */
function reducePieces(f: Floats, pieces: readonly Variable[]): [n: Code, r: Code] {
  const fractions = TWO_OVER_PI.flatMap((part) =>
    pieces.map((piece) => {
      const turns = f.op('mul', piece, part / 4);
      return f.op('sub', turns, f.op('round', turns));
    }),
  );
  const [turns, error] = compensatedSum(f, fractions);
  const n = f.let(f.op('round', f.op('mul', turns, 4)));
  return [n, f.op('mul', f.op('add', f.multiplyAdd(n, -0.25, turns), error), 2 * Math.PI)];
}

function reduceLarge(f: Floats, x: Variable): Code[] {
  if (f.dtype === 'f32') return inDoublePrecision(f, [x], (wide, piece) => reducePieces(wide, [piece]));
  const [n, r] = reducePieces(f, split(f, x));
  return [n, bits.or(r, f.op('less', F64_LIMIT, f.op('abs', x)))];
}

/** The low bits of `quadrant` hold n + offset. */
function reduce(f: Floats, x: Variable, offset: number): { quadrant: Variable; r: Variable } {
  const shift = rounder(f) + offset;
  const quadrant = f.let(f.multiplyAdd(x, 2 / Math.PI, shift));
  const r = f.let(subtractMultiple(f, x, f.let(f.op('sub', quadrant, shift)), HALF_PI[f.dtype]));
  const large = f.let(f.op('less', FAST_LIMIT[f.dtype], f.op('abs', x)));
  f.fn.if(bits.anyTrue(large), () => {
    const [n, rest] = reduceLarge(f, x);
    // The other lanes keep their values, so that no result depends on its neighbors.
    f.fn.set(quadrant, bits.select(large, f.op('add', n, shift), quadrant));
    f.fn.set(r, bits.select(large, rest, r));
  });
  return { quadrant, r };
}

/** sin(x + quarterTurns π/2). */
function shiftedSine(f: Floats, x: Variable, quarterTurns: number): Code {
  const { quadrant, r } = reduce(f, x, quarterTurns);
  const square = f.let(f.op('mul', r, r));
  // The constant term of zero keeps the sign of sin(-0).
  const sine = f.multiplyAdd(r, polynomial(f, square, [0, ...SIN[f.dtype]]), r);
  const cosine = polynomial(f, square, [1, ...COS[f.dtype]]);
  const bitAsSign = (bit: number): Code => bits.shiftLeft(quadrant, 8 * f.laneBytes - 1 - bit);
  const odd = f.op('less', bits.or(bitAsSign(0), f.constant(1)), 0);
  return bits.xor(bits.select(odd, cosine, sine), bits.and(bitAsSign(1), f.constant(-0)));
}

export const sin = (f: Floats, x: Variable): Code => shiftedSine(f, x, 0);
export const cos = (f: Floats, x: Variable): Code => shiftedSine(f, x, 1);
