/** Sums of lists. */

import { add } from '../ops/elementwise.js';
import type { Traced } from '../runtime/trace/traced.js';
import type { Tensor } from './tensor.js';

export const sumOf = (numbers: readonly number[]): number => numbers.reduce((total, number) => total + number, 0);

/** Of one term or more. */
export const addAll = <T extends Tensor | Traced>(terms: readonly T[]): T =>
  terms.reduce((total, term) => add(total, term) as T);
