/** The most that a program may have of each thing. Below these, no pass runs out of stack or of 32-bit integers. */
import { EinloomError } from './errors.js';

/** Each key ends the sentence `There can be at most 200 ...`. docs/notation.md has the same table. */
export const LIMITS = {
  'characters in a spec': 100_000_000,
  'levels of nesting': 200,
  'terms in one expression': 250_000,
  'operations in a program': 250_000,
  'operands in one product': 50_000,
  'axes in a tensor': 256,
  'open dims': 64,
  'positions along an axis': 2 ** 31 - 1,
};

export type Limit = keyof typeof LIMITS;

export function checkLimit(amount: number, limit: Limit): void {
  if (amount > LIMITS[limit]) throw new EinloomError('limit', `There can be at most ${LIMITS[limit]} ${limit}.`);
}
