import { EinloomError } from './errors.js';
import { describeValue } from './tensor.js';

/** Outputs thrown away, so that seeds which differ in one bit share nothing by the first draw. */
const WARM_UP = 20;
/** The first 32 bits of the golden ratio's fraction. It keeps the state from being all zeros. */
const GOLDEN_RATIO = 0x9e3779b9;

/**
 * A seeded source of uniform numbers in [0, 1) with 53 random bits each, the same on every engine.
 * It is Doty-Humphrey's SFC32, whose counter rules out short cycles. All 64 bits of the seed count.
 */
export function createRandom(seed: number): () => number {
  if (!Number.isFinite(seed)) {
    throw new EinloomError('argument', `The seed must be a finite number, but is ${describeValue(seed)}.`);
  }
  const bits = new DataView(new ArrayBuffer(8));
  bits.setFloat64(0, seed + 0); // Adding zero turns -0 into 0.
  // A typed array keeps the words unboxed.
  const state = Int32Array.of(GOLDEN_RATIO, bits.getInt32(0), bits.getInt32(4), 1);
  const nextWord = (): number => {
    const word = (state[0] + state[1] + state[3]++) | 0;
    state[0] = state[1] ^ (state[1] >>> 9);
    state[1] = state[2] + (state[2] << 3);
    state[2] = ((state[2] << 21) | (state[2] >>> 11)) + word;
    return word;
  };
  for (let round = 0; round < WARM_UP; round++) nextWord();
  // 27 bits of one word and 26 of the next fill an f64's significand.
  return () => ((nextWord() >>> 5) * 2 ** 26 + (nextWord() >>> 6)) / 2 ** 53;
}
