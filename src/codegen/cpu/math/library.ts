import type { MathLibrary } from '../emit/elementwise.js';
import { erf, erfc, gelu } from './erf.js';
import { exp, expm1, sigmoid, tanh } from './exponential.js';
import { hash } from './hash.js';
import { log, log1p } from './logarithm.js';
import { pow } from './power.js';
import { cos, sin } from './trigonometric.js';

export const MATH: Required<MathLibrary> = {
  sigmoid,
  exp,
  expm1,
  log,
  log1p,
  tanh,
  erf,
  erfc,
  gelu,
  sin,
  cos,
  pow,
  hash,
};
