/** What each elementwise primitive and each element type means, one number at a time, in f64. */
import type { FloatType, StoredType } from '../../base/dtype.js';
import { HASH_FACTORS, type MapOp } from '../../ir/elementwise.js';

/** Below this the series converges quickly, and above it the continued fraction. */
const ERF_SERIES_LIMIT = 0.75;
const ERF_SERIES_TERMS = 20;
/** From here on erf rounds to 1 in f64. */
const ERF_SATURATION = 6;

/** The Maclaurin series, nested so that the small terms are added first. */
function erfSeries(x: number): number {
  let sum = 0;
  for (let n = ERF_SERIES_TERMS; n >= 0; n--) sum = 1 / (2 * n + 1) - (x * x * sum) / (n + 1);
  return (2 / Math.sqrt(Math.PI)) * x * sum;
}

/** Laplace's continued fraction for 1 - erf(x). It converges faster as x grows. */
function erfcFraction(x: number, square = x * x): number {
  let denominator = x;
  for (let n = Math.ceil(200 / (x * x)) + 12; n > 0; n--) denominator = x + n / 2 / denominator;
  return Math.exp(-square) / Math.sqrt(Math.PI) / denominator;
}

export function erf(x: number): number {
  const magnitude = Math.abs(x);
  if (magnitude >= ERF_SATURATION) return Math.sign(x);
  return magnitude >= ERF_SERIES_LIMIT ? Math.sign(x) * (1 - erfcFraction(magnitude)) : erfSeries(x);
}

function erfc(x: number): number {
  if (x === Infinity) return 0;
  return x >= ERF_SERIES_LIMIT ? erfcFraction(x) : 1 - erf(x);
}

function gelu(x: number): number {
  if (x === -Infinity) return -0;
  const scaled = -x * Math.SQRT1_2;
  // The tail is sensitive to the square, so that is taken before the scaling rounds.
  return x * ((scaled >= ERF_SERIES_LIMIT ? erfcFraction(scaled, (x * x) / 2) : erfc(scaled)) / 2);
}

function binade(x: number): number {
  const magnitude = Math.abs(x);
  if (magnitude === 0 || !Number.isFinite(x)) return magnitude;
  // Just below a power of two, the logarithm rounds up to it.
  const exponent = Math.floor(Math.log2(magnitude));
  return 2 ** exponent > magnitude ? 2 ** (exponent - 1) : 2 ** exponent;
}

function roundHalfToEven(x: number): number {
  const nearest = Math.round(x);
  return nearest - x === 0.5 && nearest % 2 !== 0 ? nearest - 1 : nearest;
}

/** As in C. JavaScript differs in giving NaN for 1 to the power NaN, and for 1 or -1 to an infinite power. */
function pow(base: number, exponent: number): number {
  return base === 1 || (base === -1 && Math.abs(exponent) === Infinity) ? 1 : base ** exponent;
}

function hash(counter: number, key: number): number {
  const [a, b] = new Int32Array(Float32Array.of(counter, key).buffer);
  let bits = a ^ Math.imul(b ^ (b >>> 15), HASH_FACTORS[0]);
  for (const factor of HASH_FACTORS) bits = Math.imul(bits ^ (bits >>> 16), factor);
  return (bits >>> 8) / 2 ** 24;
}

export type ScalarFunction = (a: number, b: number, c: number) => number;

export const FUNCTIONS: Readonly<Record<Exclude<MapOp, 'cast'>, ScalarFunction>> = {
  neg: (x) => -x,
  abs: (x) => Math.abs(x),
  sign: (x) => (x === 0 ? 0 : Math.sign(x)),
  sqrt: (x) => Math.sqrt(x),
  floor: (x) => Math.floor(x),
  ceil: (x) => Math.ceil(x),
  round: roundHalfToEven,
  relu: (x) => Math.max(x, 0),
  sigmoid: (x) => (x < 0 ? Math.exp(x) / (1 + Math.exp(x)) : 1 / (1 + Math.exp(-x))),
  exp: (x) => Math.exp(x),
  expm1: (x) => Math.expm1(x),
  log: (x) => Math.log(x),
  log1p: (x) => Math.log1p(x),
  tanh: (x) => Math.tanh(x),
  erf,
  erfc,
  gelu,
  binade,
  sin: (x) => Math.sin(x),
  cos: (x) => Math.cos(x),
  stopGradient: (x) => x,
  withGradient: (x) => x,
  withCotangent: (x) => x,
  add: (a, b) => a + b,
  sub: (a, b) => a - b,
  mul: (a, b) => a * b,
  div: (a, b) => a / b,
  pow,
  maximum: (a, b) => Math.max(a, b),
  minimum: (a, b) => Math.min(a, b),
  equal: (a, b) => Number(a === b),
  notEqual: (a, b) => Number(a !== b),
  less: (a, b) => Number(a < b),
  lessEqual: (a, b) => Number(a <= b),
  hash,
  where: (condition, a, b) => (condition !== 0 ? a : b),
};

export const CASTS: Readonly<Record<FloatType | 'i32', ScalarFunction>> = {
  f64: (x) => x,
  f32: (x) => Math.fround(x),
  i32: (x) => Math.min(Math.max(x, -(2 ** 31)), 2 ** 31 - 1) | 0,
};

/** A 16-bit IEEE 754 number, of which `fractionBits` follow the exponent. */
function decodeFloat(bits: number, fractionBits: number): number {
  const sign = bits & 0x8000 ? -1 : 1;
  const highest = 0x7fff >> fractionBits;
  const exponent = (bits >> fractionBits) & highest;
  const fraction = (bits & ((1 << fractionBits) - 1)) / (1 << fractionBits);
  if (exponent === highest) return fraction === 0 ? sign * Infinity : Number.NaN;
  const bias = highest >> 1;
  return sign * (exponent === 0 ? fraction * 2 ** (1 - bias) : (1 + fraction) * 2 ** (exponent - bias));
}

export function decodeF16(bits: number): number {
  return decodeFloat(bits, 10);
}

/** The signed integer numbered `at`, among those of this many bits that follow each other without gaps. */
function unpack(bytes: ArrayLike<number>, at: number, bits: number): number {
  const byte = Math.floor((at * bits) / 8);
  const shift = (at * bits) % 8;
  const pair = shift + bits > 8 ? bytes[byte] | (bytes[byte + 1] << 8) : bytes[byte];
  return (pair << (32 - bits - shift)) >> (32 - bits);
}

/** Each reads the element numbered `at` from the array that holds its type. */
export const DECODERS: Readonly<Record<StoredType, (data: ArrayLike<number>, at: number) => number>> = {
  f16: (data, at) => decodeF16(data[at]),
  bf16: (data, at) => decodeFloat(data[at], 7),
  i8: (data, at) => data[at],
  u8: (data, at) => data[at],
  i6: (data, at) => unpack(data, at, 6),
  i4: (data, at) => unpack(data, at, 4),
};
