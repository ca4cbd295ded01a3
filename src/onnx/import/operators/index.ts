import type { OperatorTable } from '../operator.js';
import { ACTIVATIONS } from './activations.js';
import { ARITHMETIC } from './arithmetic.js';
import { ATTENTION } from './attention.js';
import { CONSTANTS } from './constants.js';
import { CONTROL } from './control.js';
import { CONVERSIONS } from './conversions.js';
import { LOOKUPS } from './lookups.js';
import { LOSSES } from './losses.js';
import { NORMS } from './norms.js';
import { PRODUCTS } from './products.js';
import { QUANTIZED, RUNTIME_QUANTIZED } from './quantized.js';
import { RECURRENT } from './recurrent.js';
import { REDUCTIONS } from './reductions.js';
import { RESIZING } from './resize.js';
import { SAMPLES } from './sampling.js';
import { SHAPES } from './shapes.js';
import { SLICES } from './slices.js';
import { SPECTRA } from './spectra.js';
import { WINDOWS } from './windows.js';

/** The standard operators that can be imported, by name. */
export const OPERATORS: OperatorTable = {
  ...ACTIVATIONS,
  ...ARITHMETIC,
  ...ATTENTION,
  ...CONSTANTS,
  ...CONTROL,
  ...CONVERSIONS,
  ...LOOKUPS,
  ...LOSSES,
  ...NORMS,
  ...PRODUCTS,
  ...QUANTIZED,
  ...RECURRENT,
  ...REDUCTIONS,
  ...RESIZING,
  ...SAMPLES,
  ...SHAPES,
  ...SLICES,
  ...SPECTRA,
  ...WINDOWS,
};

/** The domain of onnxruntime's own operators, and those of them that can be imported. */
export const RUNTIME_DOMAIN = 'com.microsoft';
export const RUNTIME_OPERATORS: OperatorTable = RUNTIME_QUANTIZED;
