import type { Traced } from '../runtime/trace/traced.js';
import { equal } from './elementwise.js';
import { iota } from './rearrange.js';
import { reshape } from './reshape.js';

/** The identity matrix in a trace. Unlike `eye`, it holds no data. */
export const tracedIdentity = (size: number): Traced => equal(reshape(iota(size), [size, 1]), iota(size));
