/** Sums of lists. */
import type { Tensor } from '../ir/tensor.js';
import type { Traced } from '../runtime/traced.js';
import { add } from './elementwise.js';

export const sumOf = (numbers: readonly number[]): number => numbers.reduce((total, number) => total + number, 0);

/** Of one term or more. */
export const addAll = <T extends Tensor | Traced>(terms: readonly T[]): T =>
  terms.reduce((total, term) => add(total, term) as T);
