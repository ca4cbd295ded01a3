import { HASH_FACTORS } from '../../../ir/elementwise.js';
import { bits, type Code, type Variable } from '../code.js';
import { demotePair, type Floats } from '../floats.js';

export function hash(f: Floats, counter: Variable, key: Variable): Code {
  const [a, b] = [counter, key].map((x) => (f.dtype === 'f32' ? x : f.let(demotePair(x, x))));
  const round = (x: Variable, shift: number, factor: number): Code =>
    bits.mul(
      bits.xor(x, bits.shiftRight(x, shift)),
      f.words(() => factor),
    );
  const mixed = HASH_FACTORS.reduce(
    (x, factor) => f.let(round(x, 16, factor)),
    f.let(bits.xor(a, round(b, 15, HASH_FACTORS[0]))),
  );
  return f.op('mul', f.fromInteger(bits.shiftRight(mixed, 8)), 2 ** -24);
}
