import type { OperatorTable } from '../operator.js';
import { ACTIVATIONS } from './activations.js';
import { ARITHMETIC } from './arithmetic.js';
import { ATTENTION } from './attention.js';
import { CONSTANTS } from './constants.js';
import { CONVERSIONS } from './conversions.js';
import { LOOKUPS } from './lookups.js';
import { NORMS } from './norms.js';
import { PRODUCTS } from './products.js';
import { REDUCTIONS } from './reductions.js';
import { RESIZING } from './resize.js';
import { SHAPES } from './shapes.js';
import { SLICES } from './slices.js';
import { WINDOWS } from './windows.js';

/** The standard operators that can be imported, by name. */
export const OPERATORS: OperatorTable = {
  ...ACTIVATIONS,
  ...ARITHMETIC,
  ...ATTENTION,
  ...CONSTANTS,
  ...CONVERSIONS,
  ...LOOKUPS,
  ...NORMS,
  ...PRODUCTS,
  ...REDUCTIONS,
  ...RESIZING,
  ...SHAPES,
  ...SLICES,
  ...WINDOWS,
};
