import { HASH_FACTORS } from '../../../ir/elementwise.js';
import { type Code, i32 } from '../encoding.js';
import type { Local } from '../function.js';
import { type Floats, i32x4, v128 } from '../simd.js';

export function hash(f: Floats, counter: Local, key: Local): Code {
  const [a, b] = [counter, key].map((x) => (f.dtype === 'f32' ? x : f.let(v128.demote(x))));
  const shifted = (x: Code, bits: number): Code => i32x4.shiftRightUnsigned(x, i32.const(bits));
  const round = (x: Local, bits: number, factor: number): Code =>
    i32x4.mul(v128.xor(x, shifted(x, bits)), f.bits(new Uint32Array(4).fill(factor)));
  const mixed = HASH_FACTORS.reduce(
    (x, factor) => f.let(round(x, 16, factor)),
    f.let(v128.xor(a, round(b, 15, HASH_FACTORS[0]))),
  );
  return f.op('mul', f.op('fromInteger', shifted(mixed, 8)), 2 ** -24);
}
