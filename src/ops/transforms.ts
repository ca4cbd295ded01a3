/**
 * Walsh-Hadamard and Fourier transforms, as networks of small dense factors. The Fourier transforms work on pairs (see
 * `ir/pairs.ts`), so that a factor can take real numbers and give complex ones.
 */

import { type DType, type FloatType, promote } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { checkFlag } from '../base/options.js';
import { vjp } from '../ir/autodiff.js';
import { cast, checkReal, constant, contract, input, map, view } from '../ir/build.js';
import { group, type Index, indicesFor, plain, volume } from '../ir/index-map.js';
import { isComplex, type Node, type Operand } from '../ir/node.js';
import { fromPairs, partIndex, toPairs } from '../ir/pairs.js';
import type { Size } from '../ir/size.js';
import { lift, type Result, type Value } from '../runtime/trace/lift.js';
import type { ComplexOf, Promoted, RealOf } from '../runtime/trace/result-types.js';
import { axisOf, describeAxis, fixedSize, keyFor, whole } from './arguments.js';
import { checkComplex } from './complex.js';
import { MAX_PRIME, radices, rotations } from './fourier-factors.js';

/** The options of the Fourier and Hadamard transforms. */
export interface TransformOptions {
  /** The axis to transform, not counting a last axis that holds the two parts of a number; the last by default. */
  axis?: number;
}

/** The options of `rfft`. */
export interface RfftOptions extends TransformOptions {
  /** Gives `c64` or `c128`, in place of a real tensor with a last axis of size 2. */
  complex?: boolean;
}

/** The options of `irfft`. */
export interface IrfftOptions extends TransformOptions {
  /** The length of the result; by default the even one, `2 * (terms - 1)`. */
  size?: number;
}

const digit = (name: string, size: number): Index => ({ name, size });

function resized(x: Node, axis: number, size: Size): Node {
  const indices = indicesFor(x.shape.with(axis, size));
  return view(x, indices.map(plain), indices);
}

/** `x` along an axis times `exp(i * angle)`, for each position. */
function rotated(x: Node, axis: number, angle: (at: number) => number): Node {
  const indices = indicesFor(x.shape);
  const to = partIndex();
  const turns = rotations([indices[axis]], angle, indices[indices.length - 1], to, x.dtype as FloatType);
  return contract([{ node: x, axes: indices.map(plain) }, turns], indices.with(-1, to).map(plain));
}

/** Bluestein: with `jk = (j² + k² - (k - j)²) / 2`, the transform is a convolution, which may be padded to any length. */
function chirpTransform(z: Node, axis: number, n: number, sign: number): Node {
  const padded = 2 ** Math.ceil(Math.log2(2 * n - 1));
  const dtype = z.dtype as FloatType;
  const chirp = (at: number): number => (sign * Math.PI * Number(BigInt(at) ** 2n % BigInt(2 * n))) / n;
  const taps = new Float64Array(2 * padded);
  for (let at = 1 - n; at < n; at++) {
    taps.set([Math.cos(chirp(at)) / padded, -Math.sin(chirp(at)) / padded], 2 * ((at + padded) % padded));
  }
  const spectrum = fourier(resized(rotated(z, axis, chirp), axis, padded), axis, -1);
  const filter = fourier(constant(taps, [padded, 2], dtype), 0, -1);
  const axes = indicesFor(spectrum.shape.slice(0, -1)).map(plain);
  const factors = [
    { node: fromPairs(spectrum), axes },
    { node: fromPairs(filter), axes: [axes[axis]] },
  ];
  return rotated(resized(fourier(toPairs(contract(factors, axes)), axis, 1), axis, n), axis, chirp);
}

/**
 * Cooley-Tukey. Each stage turns the leading digit of the input position into the next digit of the output position,
 * from the lowest up. A real input has no last axis, and only its first `n / 2 + 1` outputs or so are computed.
 */
function fourier(x: Node, axis: number, sign: number, isReal = false): Node {
  const n = x.shape[axis] as number;
  const dtype = promote([x.dtype]);
  const outer = indicesFor(isReal ? x.shape : x.shape.slice(0, -1));
  const factors = radices(n);
  let from = isReal ? undefined : partIndex();
  const lastAxis = (): Index[] => (from ? [from] : []);
  if (factors[0] > MAX_PRIME) {
    const complex = isReal ? resized(view(x, outer.map(plain), [...outer, digit('c', 1)]), outer.length, 2) : x;
    return chirpTransform(cast(complex, dtype), axis, n, sign);
  }
  let digits = factors.map((size) => digit('j', size));
  const done: Index[] = [];
  let z: Operand = { node: x, axes: [...outer.map(plain).with(axis, group(digits)), ...lastAxis().map(plain)] };
  const rotate = (indices: readonly Index[], angle: (...at: number[]) => number): void => {
    const to = partIndex();
    const factor = rotations(indices, angle, from, to, dtype);
    from = to;
    // Each digit is an axis of its own, until the last stage joins them.
    const joined = digits.length > 0 ? [...digits, ...done].map((index) => [index]) : [done];
    const groups = [...outer, to].map((index) => [index]).toSpliced(axis, 1, ...joined);
    const axes = groups.map(group);
    z = { node: contract([z, factor], axes, groups.map(volume)), axes };
  };
  for (const radix of factors) {
    const [j, ...rest] = digits;
    const k = digit('k', isReal && rest.length === 0 ? (radix >> 1) + 1 : radix);
    digits = rest;
    done.unshift(k);
    rotate([j, k], (a, b) => (sign * 2 * Math.PI * ((a * b) % radix)) / radix);
    const length = radix * (volume(rest) as number);
    const sizes = rest.map((index) => index.size as number);
    const twiddle = (b: number, ...at: number[]): number =>
      (sign * 2 * Math.PI * b * at.reduce((m, a, d) => m * sizes[d] + a, 0)) / length;
    if (rest.length > 0) rotate([k, ...rest], twiddle);
  }
  return z.node;
}

function transformedAxis(op: string, x: Node, { axis = -1 }: TransformOptions, isPairs: boolean): number {
  const at = axisOf(op, axis, isPairs ? x.shape.slice(0, -1) : x.shape);
  if (fixedSize(op, ['x', x, at]) > 0) return at;
  throw new EinloomError('shape', `${op} needs something to transform, but ${describeAxis(['x', x, at])}.`);
}

const halfSpectrum = (x: Node, axis: number): Node =>
  resized(fourier(x, axis, -1, true), axis, ((x.shape[axis] as number) >> 1) + 1);

function asPairs(op: string, z: Node): Node {
  checkComplex(op, z);
  return isComplex(z) ? toPairs(z) : z;
}

/** Applies a transform of pairs to either form of a complex tensor, and gives the same form. */
function transform<T extends Value, D extends DType>(
  op: string,
  z: T,
  options: TransformOptions,
  build: (pairs: Node, axis: number) => Node,
): Result<T, D> {
  return lift(keyFor(op, options, ['axis']), [z], (node) => {
    const pairs = asPairs(op, node);
    const result = build(pairs, transformedAxis(op, pairs, options, true));
    return isComplex(node) ? fromPairs(result) : result;
  });
}

/**
 * The discrete Fourier transform, of any length, as `numpy.fft.fft`.
 *
 * @param z A complex tensor, or a real one with a last axis of size 2 for the parts.
 * @param options The `axis`, which is the last by default.
 * @example
 * fft(cast(tensor([0, 1, 0, 0]), 'c64')); // => [[1, 0], [0, -1], [-1, 0], [0, 1]]
 */
export function fft<T extends Value>(z: T, options: TransformOptions = {}): Result<T, Promoted<[T]>> {
  return transform('fft', z, options, (x, axis) => fourier(x, axis, -1));
}

/**
 * The inverse of `fft`.
 *
 * @param z A complex tensor, or a real one with a last axis of size 2 for the parts.
 * @param options The `axis`, which is the last by default.
 * @example
 * real(ifft(fft(cast(tensor([1, 2, 3]), 'c64')))); // => [1, 2, 3]
 */
export function ifft<T extends Value>(z: T, options: TransformOptions = {}): Result<T, Promoted<[T]>> {
  return transform('ifft', z, options, (x, axis) => map('mul', fourier(x, axis, 1), 1 / (x.shape[axis] as number)));
}

/**
 * The first `n / 2 + 1` terms of the Fourier transform of a real tensor, by default with a last axis for their parts.
 *
 * @param x A real tensor, of length n along the axis.
 * @param options The `axis`, which is the last by default. `complex: true` gives a complex tensor.
 * @example
 * abs(rfft(tensor([1, 0, -1, 0]), { complex: true })); // => [0, 2, 0]
 */
export function rfft<T extends Value, Complex extends boolean = boolean>(
  x: T,
  options: RfftOptions & { complex?: Complex } = {},
): Result<T, [Complex] extends [true] ? ComplexOf<Promoted<[T]>> : Promoted<[T]>> {
  return lift(keyFor('rfft', options, ['axis', 'complex']), [x], (node) => {
    checkReal('rfft', [node]);
    checkFlag(options.complex, 'complex');
    const pairs = halfSpectrum(node, transformedAxis('rfft', node, options, false));
    return options.complex ? fromPairs(pairs) : pairs;
  });
}

/**
 * The inverse of `rfft`, for either form of its result.
 *
 * @param z The terms that `rfft` gave.
 * @param options The `axis`, and the `size` of the result, which is needed if that is odd.
 * @example
 * irfft(rfft(tensor([1, 2, 3])), { size: 3 }); // => [1, 2, 3]
 */
export function irfft<T extends Value>(z: T, options: IrfftOptions = {}): Result<T, RealOf<Promoted<[T]>>> {
  return lift(keyFor('irfft', options, ['axis', 'size']), [z], (node) => {
    const x = asPairs('irfft', node);
    const axis = transformedAxis('irfft', x, options, true);
    const dtype = promote([x.dtype]);
    const n = whole('irfft', 'size', options.size ?? 2 * ((x.shape[axis] as number) - 1), 1);
    const terms = resized(x, axis, (n >> 1) + 1);
    const indices = indicesFor(terms.shape);
    // It is the adjoint of `rfft`, once each term counts for its conjugate too.
    const counts = Array.from({ length: (n >> 1) + 1 }, (_, k) => (k === 0 || 2 * k === n ? 1 : 2) / n);
    const weights = { node: constant(counts, [counts.length], dtype), axes: [plain(indices[axis])] };
    const weighted = contract([{ node: terms, axes: indices.map(plain) }, weights], indices.map(plain));
    const signal = input('signal', x.shape.slice(0, -1).with(axis, n), dtype);
    return vjp([halfSpectrum(signal, axis)], [weighted], [signal])[0];
  });
}

/**
 * The Walsh-Hadamard transform in Sylvester's order, unscaled: applied twice, it multiplies by the length.
 *
 * @param x A tensor whose length along the axis is a power of two.
 * @param options The `axis`, which is the last by default.
 * @example
 * hadamard(tensor([1, 2, 3, 4])); // => [10, -2, -4, 0]
 */
export function hadamard<T extends Value>(x: T, options: TransformOptions = {}): Result<T, Promoted<[T]>> {
  return lift(keyFor('hadamard', options, ['axis']), [x], (node) => {
    const axis = transformedAxis('hadamard', node, options, false);
    const n = node.shape[axis] as number;
    if (!Number.isInteger(Math.log2(n))) {
      throw new EinloomError('shape', `hadamard needs a power of two, but ${describeAxis(['x', node, axis])}. Pad it.`);
    }
    const [from, to] = ['j', 'k'].map((name) => radices(n).map((size) => digit(name, size)));
    const sign = (bits: number): number => (bits === 0 ? 1 : -sign(bits & (bits - 1)));
    const factors = radices(n).map((size, at): Operand => {
      const signs = Array.from({ length: size * size }, (_, k) => sign(Math.floor(k / size) & (k % size)));
      return { node: constant(signs, [size, size], promote([node.dtype])), axes: [plain(from[at]), plain(to[at])] };
    });
    const axes = indicesFor(node.shape).map(plain);
    return contract([{ node, axes: axes.with(axis, group(from)) }, ...factors], axes.with(axis, group(to)), node.shape);
  });
}
