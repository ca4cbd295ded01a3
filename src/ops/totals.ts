import type { Tensor } from '../base/tensor.js';
import type { Traced } from '../runtime/trace/traced.js';
import { add } from './elementwise.js';

/** The sum of one term or more. */
export const addAll = <T extends Tensor | Traced>(terms: readonly T[]): T =>
  terms.reduce((total, term) => add(total, term) as T);
